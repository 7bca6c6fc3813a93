"""The forecasts that a capable user would write. Each gives days × products × ratios of orders.

The two learners fit one model for all of a shop's products, on demand over its recent level. `ahead` holds, for every
day of the history, how many days before it the last known sales were.
"""

import lightgbm
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.ensemble import RandomForestRegressor

from experiments.forecasts.shops import Shop

RATIOS = (0.5, 0.7, 0.9)


def every_day_alike(shop: Shop, cut: int, days: range, ahead: np.ndarray) -> np.ndarray:
    return np.array([np.nanquantile(shop.demand.iloc[cut - 364 : cut], RATIOS, axis=0).T] * len(days))


def by_weekday(shop: Shop, cut: int, days: range, ahead: np.ndarray) -> np.ndarray:
    """The last year's quantile for that weekday."""
    same = (shop.demand.iloc[day % 7 : day : 7].tail(52) for day in days)
    return np.array([past.quantile(list(RATIOS)).fillna(0).T for past in same])


def lag_table(shop: Shop, ahead: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Features as days × products × columns, and the target and its scale as days × products."""
    demand, dates = shop.demand, shop.demand.index

    def as_known(frame: pd.DataFrame) -> pd.DataFrame:
        return frame.reset_index(drop=True).reindex(np.arange(len(frame)) - ahead).set_axis(dates)

    level = as_known(demand.rolling(28, min_periods=1).mean().ffill()) + 0.5
    weeks = [demand.shift(7 * week) for week in range(1, 9)]
    same_weekday = [pd.concat(weeks[:count]).groupby(level=0).mean() for count in (4, 8)]
    lags = [as_known(demand.shift(lag)) for lag in range(3)] + weeks[:2] + same_weekday + [demand.shift(364)]
    lags += [as_known(demand.rolling(span, min_periods=1).mean()) for span in (7, 14, 91)]
    lags += [as_known(demand.rolling(28, min_periods=2).std())]
    columns = [(lag / level).fillna(1).to_numpy() for lag in lags]
    columns += [np.broadcast_to(columns[at].mean(axis=1, keepdims=True), demand.shape) for at in (0, 5, 8)]
    columns += [level.to_numpy(), np.broadcast_to(np.arange(demand.shape[1]), demand.shape)]
    calendar = [dates.day_of_week, dates.day_of_year, dates.day, ahead]
    calendar += [shop.features["is_holiday"].shift(shift, fill_value=0) for shift in (1, -1)]
    for values in (*calendar, *(shop.features[name] for name in shop.features)):
        columns.append(np.broadcast_to(np.asarray(values, float)[:, None], demand.shape))
    return np.stack(columns, axis=2), (demand / level).to_numpy(), level.to_numpy()


def _split(shop: Shop, cut: int, days: range, ahead: np.ndarray) -> tuple[np.ndarray, ...]:
    features, target, level = lag_table(shop, ahead)
    train = np.isfinite(target) & (np.arange(len(target)) < cut)[:, None]
    asked = np.nan_to_num(features[days].reshape(-1, features.shape[2]))
    return features[train], target[train], np.sqrt(level[train]), asked, np.nan_to_num(level[days])[:, :, None]


def quantile_lightgbm(shop: Shop, cut: int, days: range, ahead: np.ndarray) -> np.ndarray:
    features, target, weights, asked, level = _split(shop, cut, days, ahead)
    settings = {"objective": "quantile", "learning_rate": 0.05, "num_leaves": 12, "min_data_in_leaf": 20}
    settings |= {"feature_fraction": 0.6, "max_bin": 63, "verbose": -1, "num_threads": 1, "seed": 0}
    data = lightgbm.Dataset(features, target, weight=weights, params={"max_bin": 63, "verbose": -1})
    orders = [lightgbm.train(settings | {"alpha": ratio}, data, 200).predict(asked) for ratio in RATIOS]
    return np.maximum(np.transpose(orders).reshape(len(days), -1, len(RATIOS)) * level, 0)


def forest_weights(shop: Shop, cut: int, days: range, ahead: np.ndarray) -> np.ndarray:
    """Bertsimas and Kallus (2020): a past day counts for as much as it shares leaves with the day in question."""
    features, target, weights, asked, level = _split(shop, cut, days, ahead)
    forest = RandomForestRegressor(100, min_samples_leaf=5, max_features=0.33, max_samples=0.6, random_state=0)
    forest.fit(features, target, weights)
    order = np.argsort(target)
    nodes = np.cumsum([0, *(tree.tree_.node_count for tree in forest.estimators_)])

    def leaves(rows: np.ndarray) -> sparse.csr_array:
        found = forest.apply(rows) + nodes[:-1]
        starts = np.arange(0, found.size + 1, found.shape[1])
        return sparse.csr_array((np.ones(found.size), found.ravel(), starts), (len(rows), nodes[-1]))

    past = leaves(features[order])
    reached = ((leaves(asked) / np.maximum(past.sum(axis=0), 1)) @ past.T).toarray().cumsum(axis=1)
    orders = [target[order][(reached >= ratio * reached[:, -1:]).argmax(axis=1)] for ratio in RATIOS]
    return np.transpose(orders).reshape(len(days), -1, len(RATIOS)) * level
