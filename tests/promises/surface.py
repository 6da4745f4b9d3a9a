"""Describe the public interface of whichever nonignorable is imported, and compare two of them.

To lock a release, unpack it, and from the root of this repository run

    PYTHONPATH=<the release> python tests/promises/surface.py <its name>

That writes a snapshot and a study folder under `releases/`. Neither is ever rewritten.
"""

import dataclasses
import inspect
import json
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import pandas as pd
import typer

import nonignorable as ni
from nonignorable.cli import main

RELEASES = Path(__file__).parent / "releases"
FITS = Path(__file__).parents[1] / "fixtures" / "format-1"
MODULES = ("datasets", "models", "plots", "studies")
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def parameters(function):
    """Each parameter as "name KIND", followed by its default if it has one."""
    found = []
    for name, given in inspect.signature(function).parameters.items():
        default = "" if given.default is given.empty else f" {given.default!r}"
        if not name.startswith("_") and name != "self":
            found.append(f"{name} {given.kind.name}{default}")
    return found


def members(kind):
    """A class's public attributes, leaving out those that it has from another library."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("nonignorable")]
    names = {name for base in ours for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return sorted(name for name in names if not name.startswith("_"))


def declared():
    """Every public name, every signature, and what each class inherits and offers."""
    things = {name: getattr(ni, name) for name in ni.__all__}
    for module in MODULES:
        things |= {f"{module}.{n}": getattr(things[module], n) for n in things[module].__all__}
    names, signatures = {"ni": sorted(things), "registry": ni.models.names()}, {}
    for name, thing in things.items():
        if inspect.isclass(thing):
            names[name] = members(thing)
            names[f"{name} is a"] = [
                base.__name__
                for base in thing.__mro__[1:-1]
                if base in things.values() or base.__module__ == "builtins"
            ]
            for member in names[name]:
                if inspect.isroutine(method := getattr(thing, member, None)):
                    signatures[f"{name}.{member}"] = parameters(method)
        if callable(thing) and not (inspect.isclass(thing) and issubclass(thing, Exception)):
            signatures[name] = parameters(thing)
    for name in ni.models.names():
        model = ni.load(FITS / f"{name}.nc").model if (FITS / f"{name}.nc").exists() else None
        if model is not None:
            names[f"priors of {name}"] = [f"{k} {v!r}" for k, v in model.default_priors().items()]
    return {"names": names, "signatures": signatures}


def command_line():
    """Each command's flags with their defaults, and its arguments in order."""
    with mock.patch.object(typer.Typer, "__call__", autospec=True) as called:
        main([])
    top = typer.main.get_command(called.call_args.args[0])
    signatures = {}
    for name, command in {"": top, **top.commands}.items():
        found = signatures[f"nonignorable {name}".strip()] = []
        for given in command.params:
            default = "" if given.required else f" {given.default!r}"
            if given.param_type_name == "argument":
                found.append(f"argument-{len(found)} POSITIONAL_ONLY{default}")
            else:
                flags = [*given.opts, *given.secondary_opts]
                found += [
                    f"{flag} {'SWITCH' if given.is_flag else 'OPTION'}{default}" for flag in flags
                ]
    return {"signatures": signatures}


def calls():
    """A result of each public function that gives a table, by name."""
    saved = {path.stem: ni.load(path) for path in sorted(FITS.glob("*.nc"))}
    ncs, hospitals = ni.datasets.ncs(), ni.datasets.hospitals("ami")
    fit, shift, bmi = saved["ignorable"], saved["shift"], saved["robust-propensity"]
    units, cells = ni.studies.selection_sample(1, areas=3).data, bmi.data._frame
    fixed = {"hyperparameters": fit.hyperparameters, "draws": 50}
    few = {"replicates": 2, "settings": fixed, "workers": 1}
    calibration = ni.studies.calibrate("ignorable", [5, 9], **few)
    with tempfile.TemporaryDirectory() as folder:
        ni.export(fit, Path(folder, "fit.csv"))
        exported = pd.read_csv(Path(folder, "fit.csv"))
    return {
        **{
            f"{name}: summary({var})": each.summary(var)
            for name, each in saved.items()
            for var in each.idata["posterior"].data_vars
        },
        **{f"{name}: summary()": each.summary() for name, each in saved.items()},
        "Counts": ncs,
        "Units": units,
        "Counts.to_frame": ncs.to_frame(),
        "Units.counts": units.counts().to_frame(),
        "direct": ni.direct(ncs),
        "weighted_direct": ni.weighted_direct(units),
        "screen_weights": ni.screen_weights(units),
        "bounds": ni.bounds(ncs),
        "joint_bounds": ni.joint_bounds(ncs),
        "cautious_intervals": ni.cautious_intervals(ncs),
        "combine_surveys": ni.combine_surveys(hospitals),
        "imprecise_eb": ni.imprecise_eb(ncs, box=(0.9, 1.1), as_published=True),
        "sensitivity": ni.sensitivity(shift, [0, 1]),
        "tipping_points": ni.tipping_points(shift, 0.25),
        "hyperparameter_grid": ni.hyperparameter_grid(fit, {"p_mean": [0.2]}),
        "prior_sensitivity": ni.prior_sensitivity(fit),
        "loo": ni.loo(fit, refit=False),
        "waic": ni.waic(fit),
        "compare": ni.compare([fit, saved["expansion"]], refit=False),
        "deleted_residuals": ni.deleted_residuals(fit, refit=False),
        "ignorability_test": ni.ignorability_test(saved["expansion"], refit=False),
        "prior_check": ni.prior_check(fit, draws=40, seed=1),
        "posterior_check": (check := ni.posterior_check(fit, draws=40, seed=1)),
        "Check.summary": check.summary(),
        "aggregate": ni.aggregate(fit),
        "exceedance": ni.exceedance(fit, 0.2),
        "ranks": ni.ranks(fit),
        "differences": ni.differences(fit),
        "forecast": ni.forecast(saved["repeated"]),
        "predict_quantiles": ni.predict_quantiles(bmi, cells),
        "predict_mean": ni.predict_mean(bmi, cells),
        "predict_share": ni.predict_share(bmi, cells, 20),
        "export": exported,
        "Calibration": calibration,
        "Study": calibration.study,
        "Study.scores": calibration.study.scores(),
        "synthetic_children": ni.studies.synthetic_children(1, areas=2, sampled=60),
    }


def results():
    """The columns and index of every table, and the attributes of every other result."""
    names = {}
    with warnings.catch_warnings():
        # The saved fits are too short to pass their diagnostics.
        warnings.simplefilter("ignore", ni.ConvergenceWarning)
        for name, result in calls().items():
            parts = {name: result}
            if not isinstance(result, pd.DataFrame):
                own = [each for each in dir(result) if not each.startswith("_")]
                names[f"{name} has"] = own
                parts = {f"{name}.{each}": getattr(result, each) for each in own}
            for part, table in parts.items():
                if isinstance(table, pd.DataFrame):
                    index = f"index {list(table.index.names)}"
                    names[f"table {part}"] = [index, *map(str, table.columns)]
    return {"names": names}


PARTS = {"declared": declared, "command_line": command_line, "results": results}


def breaches(before, now):
    """Each way in which a program written against `before` could fail on `now`."""
    found = []
    for owner, names in before.get("names", {}).items():
        kept = now["names"].get(owner, [])
        found += [f"{owner} lost {name}" for name in names if name not in kept]
    for owner, old in before.get("signatures", {}).items():
        if owner not in now["signatures"]:
            found.append(f"{owner} is gone")
        else:
            found += [f"{owner}: {text}" for text in _changes(old, now["signatures"][owner])]
    return found


def _changes(old, new):
    old, new = ({p.split(" ")[0]: p.split(" ", 2)[1:] for p in each} for each in (old, new))
    was, now = ([name for name, p in each.items() if p[0] in POSITIONAL] for each in (old, new))
    if now[: len(was)] != was:
        yield f"the positional parameters {was} became {now}"
    for name, (kind, *default) in old.items():
        if name not in new:
            yield f"{name} is gone"
        elif new[name][0] != kind and (kind, new[name][0]) != ("KEYWORD_ONLY", POSITIONAL[1]):
            yield f"{name} was {kind} and is {new[name][0]}"
        elif default and new[name][1:] != default:
            yield f"the default of {name} was {default[0]} and is {new[name][1:]}"
    for name, (kind, *default) in new.items():
        if name not in old and not default and not kind.startswith("VAR_"):
            yield f"{name} is new and has no default"


def study(folder, replicates=1):
    """Run, or resume, a study that draws on the models' own simulators and options."""
    models = {name: ni.models.get(name)() for name in ("ignorable", "stasny", "expansion", "shift")}
    return ni.studies.run(
        {name: partial(_simulate, model) for name, model in models.items()},
        {name: models[name] for name in ("ignorable", "shift")},
        replicates=replicates,
        settings={"draws": 20, "chains": 1},
        folder=folder,
        workers=1,
    )


def _simulate(model, seed):
    return model.simulate([20, 40, 80], seed=seed)


if __name__ == "__main__":
    place = RELEASES / sys.argv[1]
    snapshot = {name: describe() for name, describe in PARTS.items()}
    study(place / "study")
    (place / "study" / ".lock").unlink(missing_ok=True)
    with (place / "interface.json").open("x", encoding="utf-8") as file:
        file.write(json.dumps(snapshot, indent=1) + "\n")
