"""Small random configs over every key, as people write them and as they mistype them."""

import copy
import random
from dataclasses import dataclass, field

import numpy as np
import yaml
from hypothesis import strategies as st

from dkrun.config.reactions import directions
from dkrun.plotting.kinds import FITS

FRAMEWORKS = ["particles", "dk", "deterministic"]
SPECIES = [["A"], ["u"], ["A", "B"], ["α", "β"], ["prey", "fox"], ["S", "I", "R"], ["A", "A_error"]]


@dataclass
class Case:
    """A config, the start files that it needs, and the figures to draw besides the default."""

    config: dict
    #: Arrays, by the name of the file that is to hold each.
    arrays: dict = field(default_factory=dict)
    #: The config whose result, earlier.h5, this one starts from.
    earlier: dict | None = None
    plots: list = field(default_factory=list)

    def __repr__(self):
        earlier = f"# earlier.yaml\n{as_yaml(self.earlier)}" if self.earlier else ""
        arrays = "".join(
            f"# {name}: {np.array2string(each, threshold=50)!r}\n"
            for name, each in self.arrays.items()
        )
        return f"\n{as_yaml(self.config)}{arrays}{earlier}"


def as_yaml(config):
    return yaml.safe_dump(config, allow_unicode=True, sort_keys=False, default_flow_style=None)


def present(**keys):
    return {key: value for key, value in keys.items() if value is not None}


class Author:
    """Writes one config, section by section, so that the later sections fit the earlier ones."""

    def __init__(self, chance: random.Random):
        self.chance = chance
        self.axes = self.pick("x", "x", "x", "x", "xy", "xy", "xyz")
        sizes = {1: [2, 3, 8, 16, 16, 25], 2: [2, 5, 8, 8, 12], 3: [2, 4, 5]}[len(self.axes)]
        self.shape = [self.pick(*sizes) for _ in self.axes]
        self.frameworks = self.some(FRAMEWORKS, 1, self.pick(1, 2, 3))
        self.custom = self.happens(0.8)
        self.kind = self.pick(
            *["uniform", "gaussian", "formula", "formula", "formula", "file", "file"] * 3,
            *["steady", "hexagonal", "barenblatt"],
        )
        mixes = self.custom and self.kind not in ("steady", "barenblatt") and self.happens(0.6)
        self.names = self.pick(*SPECIES) if mixes else ["A"]
        self.as_written = self.kind in ("formula", "file") and self.happens(0.7)
        self.periodic = self.happens(0.55)
        self.start = 1e-4 if self.kind == "barenblatt" else self.pick(0, 0, 0, 0, 1, -0.01)
        self.span = self.pick(0.002, 0.02, 0.02, 0.1)
        #: What the sections so far have: a speed, a kernel, a pair or an external potential, and
        #: a source or a reservoir.
        self.swims = self.smooths = self.pairs = self.has_potential = self.fills = False
        self.flies = False
        self.parameters = {}
        #: The keys that this config could sweep, each with its values.
        self.sweepable = {"seed": [1, 2], "N": [20, 60], "realizations": [1, 3]}
        self.case = Case({})

    def pick(self, *options):
        return copy.deepcopy(self.chance.choice(options))

    def happens(self, probability):
        return self.chance.random() < probability

    def maybe(self, probability, *options):
        return self.pick(*options) if self.happens(probability) else None

    def some(self, options, fewest, most):
        return self.chance.sample(options, self.chance.randint(fewest, min(most, len(options))))

    def listed(self, words):
        return self.pick(list(words), ", ".join(words))

    def formula(self, *options):
        """One of the options, with {x} an axis, {A} a species and {a} a parameter of about 1."""
        if not isinstance(text := self.pick(*options), str):
            return text
        name = self.pick("a", "k₁", "κ") if self.custom else "1"
        if "{a}" in text and self.custom:
            self.parameters[name] = self.pick(1, 0.5, 2, "1/3", "sqrt(2)", "pi/4")
            self.sweepable[f"model.parameters.{name}"] = self.pick([0.5, 1, 2], [0, 1], ["pi/4", 1])
        self.smooths |= "rho_G" in text
        return text.format(x=self.pick(*self.axes), A=self.pick(*self.names), a=name)

    def term(self, probability, *options):
        return self.formula(*options) if self.happens(probability) else None

    def by_species(self, *options):
        return {name: self.formula(*options) for name in self.some(self.names, 1, 3)}

    def write(self):
        self.case.config = present(
            model=(model := self.custom_model() if self.custom else self.named_model()),
            framework=self.listed(self.frameworks),
            N=self.pick(1, 7, 50, 200, 200, "3e2", None if self.noiseless else 100),
            grid=(grid := self.grid()),
            initial=self.initial(),
            scheme=self.scheme(model),
            interactions=self.maybe(0.2, "auto", "mesh", "direct"),
            realizations=self.maybe(0.5, 1, 2, 3, 9),
            seed=self.chance.randrange(1000),
            output=(output := self.output(grid)),
            time=self.time([*output.get("observe", ()), *output.get("currents", ())]),
            began_in_format=self.maybe(0.03, 1),
        )
        if self.parameters:
            self.case.config["model"]["parameters"] = self.parameters
        if self.happens(0.25):
            self.case.config["sweep"] = self.sweep()
        self.case.plots = self.chance.sample(sorted(FITS), len(FITS))
        return self.case

    @property
    def noiseless(self):
        return self.frameworks == ["deterministic"]

    @property
    def running_out(self):
        """A formula that turns negative in the course of the run."""
        return f"1 - (t - {self.start})/{self.pick(0.1, 0.7) * self.span:g}"

    def scheme(self, model):
        schemes = ["auto", "finite_volume", "lattice"]
        plain = {"name", "diffusivity", "kernel", "pair_potential", "external_potential"}
        if not self.custom or model.keys() <= plain or self.happens(0.1):
            schemes += ["published", *["spectral"] * 2 * self.periodic]
        return self.maybe(0.45, *schemes)

    def named_model(self):
        name = {"barenblatt": "II", "steady": "I"}.get(self.kind)
        name = name or self.pick("I", "II", "III", "soft_core")
        self.pairs = name in ("III", "soft_core")
        radius = self.pick(0.2, "1/5")
        keys = {
            "I": present(D0=self.maybe(0.5, 0, 0.3), D1=self.maybe(0.5, 0, 0.5)),
            "II": present(n=self.maybe(0.5, 0, 0.5, 2)),
            "III": present(p=self.pick(0, 1, 4), R=radius),
            "soft_core": present(
                D_tilde=self.pick(0.03, 0.5), R=radius, alpha=self.maybe(0.5, 2, 4)
            ),
        }[name]
        self.sweepable |= {f"model.{key}": [1, 2] if key != "R" else [0.18, 0.2] for key in keys}
        return {"name": name, **keys} if keys else name

    def custom_model(self):
        if self.kind in ("barenblatt", "steady"):
            power = "2*rho**2" if self.kind == "barenblatt" else 0.5
            return {"name": "custom", "diffusivity": power}
        model = {"name": "custom", **self.terms(1)}
        if self.names != ["A"] or self.happens(0.2):
            model["species"] = self.species()
        if self.happens(0.55):
            model["reactions"] = self.reactions()
        if self.smooths:
            model["kernel"] = self.pick("r <= 0.25", "exp(-(r/0.15)**2)")
        return model

    def terms(self, often):
        """The terms of the model, or less `often` those of one species."""
        sensed = ["0.1*rho", "0.1 + 0.1*rho_{A}", "0.2*exp(-rho_G)", "0.1*rho_G_{A}"]
        given = [0, 0.1, 0.1, 1, "0.1*{a}", "0.2 + 0.1*sin(2*pi*{x})", "0.1 + t*t", "0.1/volume"]
        given += [f"0.1*({self.running_out})"] if self.happens(0.5) else []
        potentials = ["{a}*cos(2*pi*{x})", "t*sin(2*pi*{x})"]
        potentials += [] if self.periodic else ["x**2", "x/volume", "0.2*(x > 0.5)"]
        terms = present(
            diffusivity=self.term(0.7 * often, *given, *sensed),
            external_potential=self.term(0.2 * often, *potentials),
        )
        self.has_potential |= "external_potential" in terms
        if terms.get("diffusivity") in given and not self.smooths and self.happens(0.15):
            terms["convention"] = self.pick("ito", "stratonovich", "fick")
        if self.happens(0.2 * often):
            terms["drift"] = [self.formula(0, 1, "-{a}", "sin(2*pi*{x})", "t") for _ in self.axes]
        if self.happens(0.2 * often):
            self.pairs = True
            key, options = self.pick(
                ("pair_potential", ["{a}*exp(-(r/0.15)**2)", "-N*1e-3*exp(-(r/0.15)**2)", 0]),
                ("pair_potential", ["0.1*(r < 0.4)*(1 - r/0.4)**2"]),
                ("pair_transform", ["0.1*exp(-0.01*k**2)", "{a}/k**2"]),
            )
            terms[key] = (self.formula if self.happens(0.6) else self.by_species)(*options)
            if key == "pair_potential" and self.happens(0.25):
                terms["nearest_image"] = self.periodic
        if len(self.axes) < 3 and self.happens(0.12 * often):
            self.swims = True
            terms |= present(
                speed=self.formula(1, "{a}", "exp(-rho)", "exp(-rho_G)", "1 + sin(2*pi*{x})"),
                tumble_rate=self.term(0.6, 0, 5, "{a}"),
                rotational_diffusivity=self.term(0.6 * (len(self.axes) > 1), 0, 2),
            )
        if self.periodic and self.happens(0.1 * often):
            self.flies = True
            terms["levy"] = {"index": self.pick(0.7, 1.5), "coefficient": self.formula(0.01, "{a}")}
        return terms

    def species(self):
        if self.happens(0.35):
            return self.listed(self.names)
        own = {name: self.terms(0.5) for name in self.names}
        if not self.as_written and self.happens(0.6):
            for index, name in enumerate(self.names):
                own[name]["share"] = self.pick(0.2, "1/3", 0 if index else 0.3)
            self.sweepable[f"model.species.{self.names[-1]}.share"] = [0.1, 0.4]
        return self.pick(
            own,
            [{name: terms} if terms else name for name, terms in own.items()],
            [{"name": name, **terms} for name, terms in own.items()],
        )

    def reactions(self):
        forms = ["0 -> {0}", "{0} -> 0", "{0} -> 2 {0}", "2 {0} -> {0}", "0 <-> {0}"]
        forms += ["2 {0} ⇌ 3 {0}"]
        if len(self.names) > 1:
            forms += ["{0} -> {1}", "{0} + {1} -> 2 {1}", "{0} <-> {1}", "{0} + {1} → 0"]
        rates = [0, 1, 1, 5, 30, "{a}", "10/N", "1/volume", "5*({x} < 0.5)", "1 + sin(t)"]
        rates += ["1/(1 + rho_{A}**2)", "exp(-rho_G)", self.running_out]
        reactions = {}
        for form in self.some(forms, 1, 3):
            text = form.format(*self.chance.sample(self.names, len(self.names)))
            if any(set(directions(text)) & set(directions(other)) for other in reactions):
                continue
            self.fills |= text.startswith("0")
            if "<->" in text or "⇌" in text:
                reactions[text] = [self.formula(*rates), self.formula(*rates)]
            else:
                dies_out = text.endswith(" 0") and self.happens(0.4)
                reactions[text] = 30 / self.span if dies_out else self.formula(*rates)
                self.sweepable[f"model.reactions.{text}"] = [0, 2]
        return self.pick(
            reactions,
            [{text: rate} for text, rate in reactions.items()],
            [{"reaction": text, "rate": rate} for text, rate in reactions.items()],
        )

    def wall(self):
        if self.swims or self.happens(0.5):
            return "reflecting"
        if self.happens(0.4):
            return "absorbing"
        self.fills = True
        densities = [0, 0.5, 2, "{a}", "1/volume"]
        by_name = len(self.names) > 1 and (self.as_written or self.happens(0.5))
        return {"reservoir": (self.by_species if by_name else self.formula)(*densities)}

    def grid(self):
        if self.periodic:
            boundary = self.maybe(0.5 if self.custom else 1, "periodic")
        elif self.happens(0.4):
            boundary = self.wall()
        else:
            boundary = {axis: self.pick("periodic", self.wall()) for axis in self.axes}
            boundary["x"] = [self.wall(), self.wall()]
        lengths = [1, 3, [self.pick(1, 2) for _ in self.axes]]
        if not self.has_potential:
            lengths += ["2*pi", self.pick(0.01, 1e4), [self.pick(1, "pi") for _ in self.axes]]
        if (self.pairs or self.smooths or self.kind == "hexagonal") and self.happens(0.9):
            self.shape = [{1: 32, 2: 14, 3: 10}[len(self.axes)]] * len(self.axes)
            lengths = [1]
        else:
            self.sweepable["grid.length"] = [1, 2]
            self.sweepable |= {} if self.kind == "file" else {"grid.shape": [4, 6]}
        return present(
            shape=self.pick(self.shape, "x".join(map(str, self.shape))),
            length=self.maybe(0.4, *lengths),
            origin=self.maybe(0.15, 0, 2, "-1/2" if self.custom else 0.5),
            boundary=boundary,
            headings=self.maybe(0.6 if self.swims else 0.02, 4, 6),
        )

    def initial(self):
        keys = present(
            perturbation=self.maybe(0.2, 0, 0.1),
            sampling=self.maybe(0.2, "independent", "quiet"),
            amounts="as_written" if self.as_written else self.maybe(0.1, "scaled"),
        )
        self.sweepable["initial.perturbation"] = [0, 0.2]
        if self.kind == "gaussian":
            keys |= present(width=self.maybe(0.6, 0.02, "1/5"))
        elif self.kind == "hexagonal":
            keys |= present(wavelength=self.maybe(0.8, 0.6, 1))
        elif self.kind == "formula":
            keys["density"] = self.density()
        elif self.kind == "file":
            keys["path"] = self.start_file()
            keys |= present(file_masses=self.maybe(0.05, [0.5] * len(self.names)))
        return {"kind": self.kind, **keys} if keys else self.kind

    def amount(self):
        """A start may be empty if something fills it. Otherwise it rarely is, and is refused."""
        amounts = [0.01, 0.5, 1, 1, 3]
        if not (self.pairs or self.smooths):  # Or the run would be slow.
            amounts += [20] if "particles" in self.frameworks else [40, 1e6]
        if self.as_written:
            amounts += [0] * 6 + [1e-9] if self.fills else [self.pick(0, 1e-9)]
        return self.pick(*amounts)

    def density(self):
        shapes = ["1", "1", "1 + cos(2*pi*{x})", "{x} < 0.4", "exp(-20*({x} - 0.5)**2)"]
        shapes += ["{a}/volume", "20/N"]

        def profile():
            amount, shape = self.amount(), self.formula(*shapes)
            return amount if shape == "1" or not amount else f"{amount}*({shape})"

        if len(self.names) > 1 and (self.as_written or self.happens(0.5)):
            return {name: profile() for name in self.some(self.names, 1, 3)}
        return profile()

    def start_file(self):
        if self.happens(0.35):
            names = self.names if self.happens(0.8) else self.names[:1]
            self.case.earlier = {
                "model": {"name": "custom", "species": names, "reactions": {f"0 -> {names[0]}": 0}},
                "framework": self.frameworks,
                "N": self.pick(50, 200),
                "grid": {"shape": self.shape, "length": self.pick(1, 1, 2)},
                "time": {"end": 0.001},
                "initial": {
                    "kind": "formula",
                    "amounts": "as_written",
                    "density": {name: self.amount() for name in names},
                },
                "seed": 1,
                "output": {"snapshots": 2, "samples": 2},
            }
            return "earlier.h5"
        by_species = len(self.names) > 1 and (self.as_written or self.happens(0.5))
        generator = np.random.default_rng(self.chance.randrange(1000))
        layers = [self.amount() * generator.integers(0, 4, self.shape) for _ in self.names]
        array = np.array(layers if by_species else layers[0], float)
        tables = [".csv", ".txt"] if array.ndim < 3 and not by_species else []
        name = "start" + self.pick(".npy", ".npz", *tables)
        self.case.arrays[name] = array
        return name

    def observed(self):
        options = [1, 0, "{x}", "{x} > 0.5", "rho", "log(rho)", "N*{x}", "t/volume"]
        options += ["rho_{A}", "{x}*rho_{A}**2", "exp(-rho_{A})"]
        options += ["rho_G", "rho_G_{A}"] * self.smooths
        of = self.formula(*options)
        return self.pick(of, {"of": of, "species": self.pick(*self.names)})

    def current(self, grid):
        if self.happens(0.5):
            parts = [0, 1, 1, "-{a}", "cos(2*pi*{x})", "{x} < 0.5", "1 + t", "N/volume"]
            keys = {"along": [self.formula(*parts) for _ in self.axes]}
            if self.happens(0.3):
                return keys["along"]
        else:
            axis, length = self.chance.randrange(len(self.axes)), grid.get("length", 1)
            side = length[axis] if isinstance(length, list) else length
            place = f"{grid.get('origin', 0)} + {self.pick(0, 0.37, 0.5, 1)}*{side}"
            keys = {"across": {self.axes[axis]: place if self.happens(0.9) else 0.5}}
        return keys | present(species=self.maybe(0.4, *self.names))

    def output(self, grid):
        observe = {name: self.observed() for name in self.some(["centre", "φ", "m₂"], 0, 2)}
        # Flights have no current, and are refused with one.
        counts = self.happens(0.05 if self.flies else 0.5)
        currents = {
            name: self.current(grid) for name in self.some(["J", "gate", "ι"], 0, 2 * counts)
        }
        logarithmic = self.happens(0.15)
        measures = ["clusters", *["bond_order"] * (len(self.axes) == 2)]
        measures += ["correlation"] if self.periodic and not logarithmic else []
        measures += ["flux"] * 3 * counts + ["structure_map"] * self.periodic
        measure = self.some(measures + ["msd"] * 2 * ("particles" in self.frameworks), 0, 3)
        return present(
            snapshots=self.pick(2, 3),
            samples=self.pick(2, 3, 6, 12, 21, 41),
            spacing="log" if logarithmic else self.maybe(0.05, "linear"),
            first_time=self.maybe(0.5 * logarithmic, self.start + self.span / 20),
            observe=observe or None,
            currents=currents or None,
            measure=self.listed(dict.fromkeys(measure)) if measure else None,
            lags=self.maybe(0.6 * ("correlation" in measure), 2, 5),
            cluster_smoothing=self.maybe(0.4 * ("clusters" in measure), 0.05, 0.3),
            average_from=self.maybe(0.2, *(self.start + self.span * f for f in (0, 0.5, 1))),
            front_threshold=self.maybe(0.1, 0.5, 100),
            checkpoint_interval=self.maybe(0.1, 0, 60),
        )

    def time(self, observed):
        step, end = self.span / 100, self.start + self.span
        steps = {name: self.pick("auto", step) for name in self.some(FRAMEWORKS, 1, 3)}
        conditions = ["mass < 0.9", "mass > 0.01", "mass == 0", "N*mass >= 3", "t > 1e9"]
        conditions += [f"t > {end - self.span / 2:g}"]
        conditions += ["pattern_power > 0.01"] if self.periodic and self.pairs else []
        conditions += [f"{name} > {level}" for name in observed for level in (0, 0.3, 0.5)]
        self.sweepable |= {"time.dt": [step, step / 2], "time.end": [end, end + self.span]}
        return present(
            start=self.start or None,
            end=self.pick(end, f"{2 * end}/2"),
            dt=self.maybe(0.3, "auto", step, steps),
            dt_scale=self.maybe(0.1, 1, "1/2"),
            stop_when=self.maybe(0.25, *conditions),
            extended_from=self.maybe(0.04, [end - self.span / 2]),
        )

    def sweep(self):
        of_model = [key for key in self.sweepable if key.startswith("model.")]
        keys = self.some(of_model * 3 + list(self.sweepable), 1, self.pick(1, 1, 2))
        parameters = {}
        for key in keys:
            first, *_, last = values = self.sweepable[key]
            forms = [values, values, values[:1], {"from": first, "to": last, "count": 2}]
            if isinstance(first, int) and isinstance(last, int):
                forms += [{"from": first, "to": last, "step": last - first}]
            if first == 1 or key == "N":
                forms += [{"from": first, "to": last, "count": 2, "spacing": "log"}]
            parameters[key] = self.pick(*forms)
        branches = self.listed(self.some(["fresh", "up", "down"], 1, 2))
        return present(
            parameters=parameters, branches=self.maybe(0.7 * (keys[0] != "grid.shape"), branches)
        )


def places(tree):
    """Each value at any depth, as its container and its key there."""
    for key in tree if isinstance(tree, dict) else range(len(tree)):
        yield tree, key
        if isinstance(tree[key], dict | list):
            yield from places(tree[key])


def mistyped(text, chance):
    at = chance.randrange(len(text))
    return text[:at] + chance.choice(["", text[at] * 2, text[at].swapcase(), " "]) + text[at + 1 :]


def spoil(config, chance):
    """Make one slip in the config."""
    parent, key = chance.choice(list(places(config)))
    value = parent[key]
    wrong = [None, 0, 0, -1, -0.5, 2.5, True, "", "auto", "x", "1/0", [], {}]
    wrong += [[value], [value, copy.deepcopy(value)], {"value": value}]
    if isinstance(value, str):
        wrong += [mistyped(value, chance) for _ in range(6)] + [f"-({value})", f"1/({value})"]
    elif isinstance(value, int | float):
        wrong += [-value, -value, value * 1e-9, f"{value} m"] * 2
    elif isinstance(value, list):
        wrong += [value[1:], value + copy.deepcopy(value[:1])] * 2
    elif value:
        wrong += [list(value), list(value.values()), [{k: v} for k, v in value.items()]]
    slip = chance.random()
    if slip < 0.1:
        del parent[key]
    elif slip < 0.2 and isinstance(key, str):
        parent[mistyped(key, chance)] = parent.pop(key)
    else:
        parent[key] = chance.choice(wrong)


def well_formed_case(chance):
    return Author(chance).write()


def slightly_wrong_case(chance):
    case = well_formed_case(chance)
    spoil(case.config, chance)
    return case


# Hypothesis' own choices favour the first option and repeat examples with small changes. The few
# dozen runs that a test can afford cover more of the keys if each choice is made evenly.
well_formed = st.randoms(use_true_random=True).map(well_formed_case)
slightly_wrong = st.randoms(use_true_random=True).map(slightly_wrong_case)
