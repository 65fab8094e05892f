"""Demand forecasts: what a forecaster sees, Pro-LNN, and the cache in front of them."""

from fusion_envs.forecasts.history import filled, history_before, network_inputs
from fusion_envs.forecasts.pro_lnn import (
    READOUT_UNITS,
    UNITS,
    Operations,
    ProLnn,
    liquid_forecast,
    weight_shapes,
)
from fusion_envs.forecasts.table import adapted, checked_forecast
from fusion_envs.forecasts.trained import (
    TRAINED,
    Architecture,
    read_trained,
    remove_trained,
    write_trained,
)
