"""MATLAB's model objects, property by property, for mat-io to write."""

import numpy as np
from matio.utils import MatlabObject, MatlabOpaque

EMPTY = np.zeros((0, 0))


def matrix(value):
    value = np.atleast_2d(value)
    return value if value.dtype.kind == "c" else value.astype(float)


def column(value):
    return matrix(value).reshape(-1, 1)


def cell(*rows):
    result = np.empty((len(rows), len(rows[0])), dtype=object)
    for i, j in np.ndindex(result.shape):
        result[i, j] = rows[i][j]
    return result


def struct(*records, **fields):
    records = records or [fields]
    result = np.empty((1, len(records)), dtype=[(name, object) for name in records[0]])
    for k, record in enumerate(records):
        for name, value in record.items():
            result[name][0, k] = value
    return result


def instance(classname, **properties):
    return MatlabOpaque(properties, classname)


def instances(*rows):
    """An array of objects. Inside a property mat-io writes only cells, which it reads alike."""
    every = cell(*rows)
    return every[0, 0] if every.size == 1 else every


def old_instance(classname, **fields):
    return MatlabObject(struct(**fields), classname)


def strings(names):
    return np.array(names, dtype=np.dtypes.StringDType()).reshape(-1, 1) if names else EMPTY


def timing(size, ts=0, inputs=0, outputs=0, **others):
    delays = {
        "Input": column(np.zeros(size[1]) + inputs),
        "Output": column(np.zeros(size[0]) + outputs),
    }
    others = {name: matrix(value) for name, value in others.items()}
    return {"Ts": matrix(ts), "Delay": struct(**delays, **others)}


def model(classname, data, inputs=(), outputs=(), unit=EMPTY, **others):
    return instance(
        classname,
        Data_=data,
        IOSize_=matrix([1, 1]),
        InputName_=strings(inputs),
        OutputName_=strings(outputs),
        TimeUnit_=unit,
        **others,
    )


def ss_data(a, b, c, d, e=EMPTY, states=(), internal=(), **times):
    parts = {name: matrix(value) for name, value in zip("abcde", (a, b, c, d, e), strict=True)}
    size = np.subtract(parts["d"].shape, len(internal))
    times = timing(size, Internal=column(internal), **times)
    return instance("ltipack.ssdata", **parts, StateName=strings(states), **times)


def tf_data(num, den, io=0, **times):
    num, den = (cell(*([matrix(each) for each in row] for row in rows)) for rows in (num, den))
    times = timing(num.shape, IO=np.zeros(num.shape) + io, **times)
    return instance("ltipack.tfdata", num=num, den=den, **times)


def zpk_data(z, p, k, **times):
    roots = {"z": cell([column(z)]), "p": cell([column(p)])}
    return instance("ltipack.zpkdata", **roots, k=matrix(k), **timing((1, 1), IO=0, **times))


def frd_data(omega, response, units=EMPTY, **times):
    lines = {"Frequency": column(omega), "Response": np.reshape(response, (1, 1, -1))}
    return instance("ltipack.frddata", **lines, FreqUnits=units, **timing((1, 1), IO=0, **times))


def parameters(classname, **values):
    return instance(
        classname,
        **{
            name: instance("param.Continuous", Value_=matrix(each)) for name, each in values.items()
        },
    )


def ureal(name, nominal, low, high):
    """As a block of a `uss`, normalised so that the low, nominal and high values give −1, 0, 1."""
    below, above = 1 / (nominal - low), 1 / (high - nominal)
    root = np.sqrt((below + above) / 2)
    atom = instance(
        "ureal",
        Name_=name,
        NominalValue_=matrix(nominal),
        PlusMinus_=matrix([low - nominal, high - nominal]),
        IOSize_=matrix([1, 1]),
    )
    transform = matrix([[0, root], [root, (above - below) / 2]])
    return instance(
        "ltipack.LFTBlockWrapper", Data_=atom, Offset_=matrix(nominal), Transform_=transform
    )


def uss(interconnection, *blocks, **names):
    blocks = instances(*([block] for block in blocks))
    return model("uss", instance("ltipack.lftdataSS", IC=interconnection, Blocks=blocks), **names)


def lag(pole=1, **times):
    return model("ss", ss_data(-pole, 1, 1, 0, **times))
