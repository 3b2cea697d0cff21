"""The third-party records and models, found through CONTROL_SECURE_DATA."""

import os
from pathlib import Path

import control as ct
import numpy as np
import pandas as pd
from scipy.io import loadmat

WHERE_FROM = (
    "set CONTROL_SECURE_DATA to a folder with the third-party records; "
    "docs/data.rst says where each comes from"
)
_STORED = ("solar_field", "wind_farm", "house", "gas_array", "sulfur_unit", "robot_arm")
MEASURED = (
    *("mirror", "frame", "steam", "evaporator", "drone", "mast", "tennessee", "flow_rig"),
    *("turbine", *_STORED),
)
#: No score is fitted on these healthy plants, or on these records with real faults.
UNSEEN = ("car", "chiller", "furnace", "solar_exchanger", "tower", "winding")
REAL = (
    *("river_winter", "river_2014_summer", "river_2014_autumn", "river_2015", "river_2019_frozen"),
    *("estuary_2013_spring", "car_speedometer", "imu_magnet_near", "temperature_drift"),
)
TENNESSEE_ONSET = 160
FLOW_RIG_RUNS = ("1_1", "2_1", "3_1", "4_1", "5_2", "6_1")
#: The mast's maintainers logged no fault in so many first rows.
MAST_HEALTHY = 22_032


def folder():
    """Return the data folder, or None if it is not set."""
    path = os.environ.get("CONTROL_SECURE_DATA")
    return Path(path).resolve() if path else None


def require():
    """Stop, saying where the data comes from, if there is none."""
    if folder() is None:
        raise SystemExit(WHERE_FROM)


def response(u, y, dt=1.0):
    """Return a response from arrays with time down the rows."""
    inputs = u.T if u.shape[1] else None
    return ct.TimeResponseData(dt * np.arange(len(y)), y.T, inputs=inputs, issiso=False)


def mirror(part):
    return [np.load(folder() / "mirror" / f"{side}_{part}.npy")[:, :, 0, 0] for side in "uy"]


def _pair(path):
    with np.load(path) as arrays:
        return arrays["u"].astype(float), arrays["y"].astype(float)


def tennessee(run):
    with np.load(folder() / "tennessee" / "tennessee.npz") as arrays:
        return np.hsplit(arrays[run].astype(float), [41])[::-1]


def flow_rig(run):
    """Return the clean inputs and readings of a run, the live ones, and the live fault's mask."""
    path = folder() / "flow-rig" / f"run{run}.npz"
    u, y = _pair(path)
    with np.load(path) as arrays:
        split, fault = int(arrays["clean_rows"]), arrays["fault"].astype(bool)
    return u[:split], y[:split], u[split:], y[split:], fault[split:]


def mast():
    return pd.read_csv(folder() / "mast" / "mast.csv", index_col=0, parse_dates=True)


def mast_log():
    return pd.read_csv(folder() / "mast" / "faults.csv")


def path_of(name):
    """Return the file of a record in ``plants``, ``unseen`` or ``real``."""
    paths = (folder() / part / f"{name}.npz" for part in ("plants", "unseen", "real"))
    return next(path for path in paths if path.exists())


def stored(name):
    """Return the clean inputs and readings of such a record, then the live ones."""
    path = path_of(name)
    u, y = _pair(path)
    with np.load(path) as arrays:
        split = int(arrays.get("clean_rows", 0.6 * len(u)))
    return u[:split], y[:split], u[split:], y[split:]


def measured(name):
    """Return the clean inputs and readings of a record, then the live ones."""
    if name in _STORED + UNSEEN:
        return stored(name)
    if name == "mirror":
        return *mirror("100mV_train"), *mirror("100mV_test")
    if name == "drone":
        return *_pair(folder() / "drone" / "clean.npz"), *_pair(folder() / "drone" / "live.npz")
    if name == "tennessee":
        return *tennessee("clean"), *tennessee("fault0")
    if name == "mast":
        y = mast().to_numpy(float)[:MAST_HEALTHY]
        u = y[:, :0]
    elif name == "turbine":
        u, y = np.hsplit(pd.read_csv(folder() / "turbine" / "2011.csv").to_numpy(), [3])
    elif name == "flow_rig":
        u, y = flow_rig("2_1")[:2]
    elif name == "frame":
        table = loadmat(folder() / "frame" / "flexibleStructure.mat")["flexibleStructure"]
        u, y = table[:, :2], table[:, 2:]
    elif name == "evaporator":
        table = np.loadtxt(folder() / "evaporator" / "evaporator.dat")
        u, y = table[:, :3], table[:, 3:]
    else:
        table = loadmat(folder() / "steam-generator" / "steamgen.mat")["steamgen"]
        u, y = table[:, 1:5], table[:, 5:]
    split = int(0.6 * len(u))
    return u[:split], y[:split], u[split:], y[split:]


def batadal(number):
    """Return the inputs and readings of one BATADAL file, and the sensors' names."""
    path = folder() / "batadal" / f"BATADAL_dataset0{number}.csv"
    table = pd.read_csv(path, skipinitialspace=True)
    sensors = [name for name in table if name[:2] in ("L_", "F_", "P_")]
    inputs = [name for name in table if name.startswith("S_")]
    return table[inputs].to_numpy(float), table[sensors].to_numpy(float), sensors


def slicot():
    """Return the SLICOT benchmark models by name."""
    models = {}
    for path in sorted((folder() / "slicot").glob("*.npz")):
        with np.load(path) as arrays:
            models[path.stem] = ct.ss(*(arrays[key] for key in "ABCD"), float(arrays["dt"]))
    return models
