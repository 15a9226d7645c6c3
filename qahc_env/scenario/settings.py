"""The keys of a scenario file. Their docstrings are the manual's page of them, which `make docs` writes."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from qahc_env import limits
from qahc_env.formats.series.settings import SeriesSettings
from qahc_env.network import HOUR, USUAL_BAND, USUAL_TANK_HOLD
from qahc_env.scenario import key_types as types
from qahc_env.scenario.key_types import Amount, Count, Ids, OfEpisodes, OfPlanners, OfPlans, Positive, Share, WorkedOut

FORMAT = 1
DEFAULT_GROUPS = ("level", "chlorine", "gramian", "clock", "price", "demand", "speed")
GROUPS = (*DEFAULT_GROUPS, "pressure", "flow", "age", "thm", "starts", "valve")
SPLITS = ("train", "test", "shift", "nominal", "faults")  # an episode is drawn from the position of its own
DOSINGS = ("setpoint", "mpc", "agent")
_NOISY_SPLITS = tuple(split for split in SPLITS if split != "nominal")
UPWIND, PLUG_FLOW = TRANSPORTS = ("upwind", "plug_flow")
NOISE_KEYS = {"daily_sd", "daily_correlation", "hourly_sd", "hourly_correlation"}  # of [prices] and [demand]
Groups = Annotated[list[Annotated[str, types.one_of(GROUPS)]], types.AS_LIST, Field(min_length=1)]


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, str_min_length=1)


class Pumps(Table):
    """Plans, `economic-mpc` and the oracle keep the limits on starts, runs and rests. The score counts only starts."""

    controlled: WorkedOut[Ids | None] = None
    """The pumps that the action sets. By default all, but for those that the file keeps closed with no control. A task
    takes those too if it has no other."""
    min_speed: WorkedOut[types.SpeedById] = {}
    """By id. The lowest relative speed. A pump that the file runs at one speed is on/off unless you state this, and any
    other goes down to the file's lowest."""
    max_speed: WorkedOut[types.SpeedById] = {}
    """By id. By default the file's highest. Make it `min_speed` for an on/off pump."""
    max_starts: OfPlanners[types.WholeById | None] = None
    """By id. The most starts in any 24 h."""
    min_run: OfPlanners[types.DurationById | None] = None
    """By id. The shortest run in hours, rounded up to whole steps. One that a plan's end cuts off does not count."""
    min_rest: OfPlanners[types.DurationById | None] = None
    """By id. The shortest rest, likewise."""
    out_of_service: OfPlans[dict[str, types.Spans] | None] = None
    """For plans: `{ P1 = ["08:00-12:00", "2024-03-12 22:00-06:00"] }`. A span without a date holds every day. The pump
    is off in any step that a span touches."""
    min_flow: Share = 0.25
    """The share of its design flow below which a pump is idling. The design flow is the middle of its curve, or the
    most that it delivers in ordinary operation if that is less. A task counts idling in `score.low_flow`. In a plan
    it breaks a limit, as does [circulating](plans.md#set-the-limits). 0 turns both off."""
    needs: OfPlans[types.IdById | None] = None
    """For plans: `{ "2A" = "1A" }` lets pump 2A run only while 1A does."""
    max_power: OfPlans[Positive | None] = None
    """For plans: the most kW that all pumps together may draw at any moment."""
    bypasses: Ids | None = None
    """Pipes that become check valves and lose their controls, so that each shuts while its pump runs."""


class Valves(Table):
    """Valves and pipes that the action works. The file's controls and rules then leave them alone."""

    controlled: Ids | None = None
    """Each is open or shut, unless it has a `setting`. Open, a valve works as it does when the file has it open: a PRV
    goes on holding its pressure, and a check valve lets nothing back."""
    setting: types.RangeById | None = None
    """By id, a range within which the action sets it: m for a PRV, PSV or PBV, m3/s for an FCV, the loss coefficient
    for a TCV, and percent open for a PCV."""


class Tanks(Table):
    """Levels are in m above the tank's bottom."""

    safe_level: WorkedOut[types.AmountById] = {}
    """By id. The reserve: by default a tenth of the range above the minimum. A plan lowers that default to just under
    the starting level, or under a level control that stays in force."""
    initial_level: WorkedOut[types.RangeById] = {}
    """By id, a range. By default the file's."""
    final_level: OfPlans[types.FinalLevelById | None] = None
    """By id, for plans: a level, or `"start"`, the default. Water above it earns nothing."""
    may_fill: OfPlans[bool | None] = None
    """For plans: whether tanks shut their own inlets when full. By default they do if any fills under the file's
    controls. Otherwise the plan keeps them below the top where it can, and a stated `false` is a hard limit."""
    initial_chlorine: WorkedOut[types.RangeById] = {}
    """By id, a range. By default the file's."""
    hold: Annotated[Count, Field(le=24 * HOUR)] = USUAL_TANK_HOLD
    """A tank that fills or empties [stays shut](model.md#hydraulics) until the next multiple of this many seconds, or
    of the hydraulic step if that is shorter."""
    water_price: OfEpisodes[Amount | None] = None
    """In a week task, the price of a kWh in stored water at the usual prices and load. It should be what good
    operation pays at the margin. By default the median price of a usual week, times `water_markup`."""
    water_markup: OfEpisodes[types.Factors] = [1.0, 1.0]
    """In a week task. Raise it where one more m3 takes more energy than the average. Give a range where that depends on
    the [load](weeks.md#score), as when a second pump is needed only in some weeks."""


class Pressure(Table):
    """Pressures are in m."""

    default_required: types.RequiredPressure = 14.0
    """The required pressure where none is stated. At a node that the file's own operation holds lower, it is 1 m below
    that node's lowest pressure, with a notice, but never below 0 m. Stating this key keeps that notice for negative
    pressures only."""
    minimum: OfPlans[types.SignedById | None] = None
    """By id, for plans: the lowest pressure at any hydraulic step. By default each consumer's required pressure. One
    value is for all consumers, and a table may name any junction."""
    sensors: OfEpisodes[WorkedOut[Ids | None]] = None
    """Nodes, for the `pressure` group. By default the 3 consumers with the lowest usual pressure."""


class Flow(Table):
    """Flows are in m3/s, and positive from a link's first node to its second."""

    maximum: OfPlans[dict[str, types.Signed] | None] = None
    """For plans: `{ "794" = 0.062 }`, by link. It holds at every moment. It does not limit a flow backwards."""
    minimum: OfPlans[dict[str, types.Signed] | None] = None
    """For plans, likewise. 0 keeps a link from running backwards."""
    sensors: OfEpisodes[WorkedOut[Ids | None]] = None
    """Links, for the `flow` group. By default the controlled pumps."""


class SourceKeys(Table):
    """For [plans](plans.md) only. A source is a reservoir, and supplies what flows out of it."""

    max_volume: OfPlans[types.AmountById | None] = None
    """By id. The most m3 in each day from the plan's start. A part of a day has its share."""
    price: OfPlans[types.AmountById | None] = None
    """By id. Of treating 1 m3, in the currency of the energy prices."""


class Chlorine(Table):
    """Concentrations are in mg/L."""

    dosing: Annotated[str, types.one_of(DOSINGS)] = "setpoint"
    """`"setpoint"`: each booster tops its node up to the set point. `"mpc"`: the [chlorine MPC](model.md#chlorine-mpc)
    sets the doses. `"agent"`: the action does."""
    transport: WorkedOut[Annotated[str, types.one_of(TRANSPORTS)]] = PLUG_FLOW
    """`"plug_flow"` or `"upwind"`: see [Transport](scenarios.md#transport)."""
    boosters: WorkedOut[Ids | None] = None
    """Junctions. One replaces the file's source at its node. By default up to 4 behind pumps, or else reservoirs, where
    the file has no source. A week task has one per pumping station, where the outlets meet within 100 m of pipe."""
    sensors: OfEpisodes[WorkedOut[Ids | None]] = None
    """Nodes. By default the 3 largest consumers without a booster, and up to 8 tanks."""
    setpoint: types.Concentration = 1.0
    """At the boosters, or with `"mpc"` at the sensors. Where a plan chooses the set points, this is the one that was in
    use before it."""
    max_dose: OfEpisodes[Annotated[types.Concentration, Field(gt=0)]] = 2.0
    """The most that a booster adds with `"mpc"` or `"agent"`."""
    price: Amount = 2.0
    """Of 1 kg, in the currency of the energy prices: write 200 if those are in cents."""
    source: WorkedOut[types.Concentration | None] = None
    """The chlorine in every reservoir. By default the file's."""
    initial: WorkedOut[types.RangeById] = {}
    """By id, a range, for junctions. By default the file's."""
    initial_spread: OfEpisodes[Share] = 0.0
    """Widens each junction's and tank's starting range by this share, either way."""
    warm_up: OfEpisodes[types.Whole] = 0
    """Hours to run under the file's controls first. Junctions and tanks whose start you do not state begin at their
    mean over the second half of that run. So do by-products and age."""
    bulk_decay: WorkedOut[types.Rate | None] = None
    """The first-order rate per day, in all pipes and tanks. Positive is decay. It replaces the file's rates, order and
    limiting potential."""
    wall_decay: WorkedOut[types.Rate | None] = None
    """The first-order rate at the wall, in m per day. It replaces the file's rates and order."""
    step: types.Seconds = 10
    """The quality step: seconds that divide an hour."""
    cells: WorkedOut[Annotated[Count, Field(ge=4)] | None] = None
    """The most cells in one pipe. By default 96, or 512 under plug flow with `"agent"` dosing, and at most 400,000
    divided by the number of links. Upwind doubles it with `"agent"` dosing. Raise it if `qahc verify` finds the
    chlorine too far off."""
    band: types.Band = list(USUAL_BAND)
    """Water is compliant within it. If you state it, a plan keeps to it, and chooses the boosters' set points."""


class Age(Table):
    """Water age, in hours."""

    enabled: WorkedOut[bool | None] = None
    """Whether to compute it. By default, if the file's Quality option is Age."""
    initial: WorkedOut[types.AmountById] = {}
    """By id. By default the file's if it asks for age, else 0. A reservoir's is the age of all its water."""
    limit: OfPlans[Positive | None] = None
    """For plans: the oldest water that may be drawn."""
    sensors: OfEpisodes[WorkedOut[Ids | None]] = None
    """Nodes, for the `age` group. By default those of chlorine."""


class ByproductsKeys(Table):
    """[Trihalomethanes](scenarios.md#by-products). The default rate and yields are those of EPyT-C, at 25 C."""

    source_organic_matter: types.ConcentrationById = {}
    """By id. Reactive organic matter in mg/L, in reservoirs and negative demands. Stating it turns by-products on."""
    source_thm: types.AmountById = {}
    """By id. THM in ug/L, for the same. By default 0."""
    initial_organic_matter: types.ConcentrationById = {}
    """By id, for junctions and tanks. By default the mean of the sources."""
    initial_thm: types.AmountById = {}
    """By id, for junctions and tanks. By default 0."""
    rate: types.Rate = 4.0
    """In L/(mg day)."""
    organic_yield: types.Multiple = 0.61
    """The mg of organic matter used per mg of chlorine."""
    thm_yield: types.Rate = 32.8
    """The ug of THM made per mg of chlorine."""
    limit: Positive = 80.0
    """In ug/L. Water delivered above it is penalised. If you state it, a plan keeps to it."""
    sensors: OfEpisodes[Ids | None] = None
    """Nodes, for the `thm` group. By default those of chlorine."""


class Mpc(Table):
    """The [chlorine MPC](model.md#chlorine-mpc)."""

    horizon: Annotated[Count, Field(ge=300, le=24 * HOUR)] = 6 * HOUR
    """In seconds. It must exceed the travel time from a booster to its sensor."""
    tracking_weight: Positive = 3.0
    """On the squared error at the sensors."""
    change_weight: Positive = 5.0
    """On the squared change in dose."""
    chlorine_weight: Amount = 0.001
    """On each gram dosed."""


class GramianKeys(Table):
    """The [Gramian](model.md#gramian) has a grid of its own. The paper's is a step of 10 and a horizon of 3600."""

    targets: WorkedOut[Ids | None] = None
    """Nodes. By default the sensors without a booster."""
    step: types.Seconds = 300
    """Seconds that divide an hour."""
    horizon: Count = 6 * HOUR
    """In seconds."""
    cells: Annotated[Count, Field(ge=4)] = 16
    """The most cells in one pipe."""


class Prices(SeriesSettings):
    """The first of these that is given is used: a [series](#series), `bands`, `mean`, the file's tariffs. Without any,
    prices are [generated](tasks.md#episodes) around 0.10 per kWh."""

    mean: WorkedOut[Positive | None] = None
    """Generate prices around this price per kWh."""
    bands: types.Bands | None = None
    """A daily tariff: `{ "07:00-22:00" = 0.31, "22:00-07:00" = 0.18 }`. Every minute needs one price."""
    currency: OfPlans[str | None] = None
    """For plans: what to call the currency, such as `"EUR"`. By default the series' own."""
    billing_days: Positive | None = None
    """The period of the demand charge, of which an episode pays its share. By default the episode, or 30 in a plan."""
    daily_sd: OfEpisodes[Share] = 0.46
    """The standard deviation of the generated daily level."""
    daily_correlation: OfEpisodes[Share] = 0.63
    """Its correlation from one day to the next."""
    hourly_sd: OfEpisodes[Share] = 0.3
    """The standard deviation of the generated hourly noise."""
    hourly_correlation: OfEpisodes[Share] = 0.82
    """Its correlation from one hour to the next."""


class Demand(SeriesSettings):
    """A [series](#series) replaces the demand patterns and their noise. Each junction keeps its share of the mean."""

    scale: types.Factor = 1.0
    """A factor on all demand. The score and the observation scale with it, so a policy cannot see it. To test a policy
    on a change of demand, use `shift.demand` or the reset option `demand_factors`."""
    daily_sd: OfEpisodes[Share] = 0.079
    """The standard deviation of the daily level."""
    daily_correlation: OfEpisodes[Share] = 0.91
    """Its correlation from one day to the next."""
    hourly_sd: OfEpisodes[Share] = 0.063
    """The standard deviation of the hourly noise that all junctions share."""
    hourly_correlation: OfEpisodes[Share] = 0.48
    """Its correlation from one hour to the next."""
    districts: OfEpisodes[WorkedOut[types.Districts]] = None
    """A number of districts to cut the network into, or lists of consumers: `{ north = ["11", "12"] }`. Consumers that
    are not listed form one more."""
    district_sd: OfEpisodes[Share] = 0.0
    """The standard deviation of each district's own hourly noise. It applies to a series too."""


class PhysicsKeys(Table):
    """Ranges of factors that are drawn for each episode, and hidden. `nominal` takes the middle of each."""

    decay: types.Factors = [1.0, 1.0]
    """On every reaction rate."""
    roughness: types.Factors = [1.0, 1.0]
    """Above 1, every pipe is rougher. It divides Hazen-Williams C, and multiplies the other laws' roughness."""
    efficiency: types.Factors = [1.0, 1.0]
    """On every pump's efficiency."""
    district_demand: types.Factors = [1.0, 1.0]
    """On each district's demand."""


class SensorErrors(Table):
    """`sensor_noise` is the standard deviation of each reading's error. `sensor_bias` is a sensor's largest offset,
    either way, which is drawn for each episode. Readings are not clipped at zero. `nominal` has exact sensors."""

    level: Amount = 0.0
    """In m."""
    chlorine: Amount = 0.0
    """In mg/L."""
    pressure: Amount = 0.0
    """In m."""
    flow: Amount = 0.0
    """In m3/s."""
    thm: Amount = 0.0
    """In ug/L."""


class Faults(Table):
    """Each week has one [fault](weeks.md#faults) of each kind. A fault of 0 hours does not occur."""

    splits: Annotated[list[Annotated[str, types.one_of(_NOISY_SPLITS)]], types.AS_LIST] = ["faults"]
    """The splits that have faults. Add `"train"` to learn under them."""
    outage_hours: types.Hours = [2, 8]
    """A range: how long a controlled pump stands still, whatever it is told."""
    draw_hours: types.Hours = [2, 6]
    """A range: how long a burst or a fire draws water at one consumer. It counts as demand."""
    draw: types.MultipleRange = [0.1, 0.4]
    """A range: that draw, as a share of the network's mean demand."""
    stuck_hours: types.Hours = [6, 24]
    """A range: how long a level or chlorine sensor repeats its reading."""


class Shift(Table):
    """The hot weather of the split `shift`."""

    demand: types.Factor = 1.15
    """A factor on all demand."""
    decay: types.Factor = 1.5
    """A factor on every reaction rate."""
    spike_chance: Share = 0.08
    """The share of hours with a price spike."""
    spike_size: types.Multiple = 3.0
    """A spike, as a multiple of the mean price."""


class PlanKeys(Table):
    """For [plans](plans.md) only."""

    repeats: OfPlans[bool | None] = None
    """If true, the plan is run again and again, so starts, runs and rests count from its last step to its first."""
    running: OfPlans[Ids | None] = None
    """The pumps that are running at the start. Any other that runs in the first step has started. Each may switch at
    once."""
    demand_margin: OfPlans[Annotated[Share, Field(lt=1)]] = 0.05
    """With all demand this share higher or lower, no tank may run dry, and the pressures must hold. 0 turns it off."""


class Score(Table):
    """The weights of the penalties of [the score](tasks.md#score), and [the week tasks'](weeks.md#score)."""

    noncompliant: Amount = 2.0
    unserved: Amount = 10.0
    low_level: Amount = 2.0
    thm: WorkedOut[Amount] = 2.0
    consumers: Amount = 0.0
    excess_starts: Amount = 0.0
    low_flow: Amount = 0.0


def _in_order(groups: list[str]) -> list[str]:
    return sorted(groups, key=GROUPS.index)


class ScenarioKeys(Table):
    """What a scenario's file and arguments say. `Scenario` is what that comes to on the network."""

    format: Literal[1] = 1
    """The version of this file format."""
    network: WorkedOut[str | None] = None
    """An `.inp` file, relative to the scenario file, or one inside a package: `"wntr:library/networks/Net3.inp"`,
    `"epyt:networks/L-TOWN.inp"`."""
    network_digest: WorkedOut[str | None] = None
    """Refuse any network but the one with this digest, which `qahc inspect` prints."""
    continuing: OfEpisodes[bool] = False
    """Makes a [week task](weeks.md) of the scenario, with the week defaults on this page."""
    hours: Annotated[Count, Field(le=limits.HOURS)] = 24
    """The length of an episode."""
    step: Annotated[types.Seconds, Field(ge=300)] = HOUR
    """The [time between decisions](tasks.md#step): 300 to 3600 seconds that divide an hour."""
    hydraulic_step: WorkedOut[types.Seconds | None] = None
    """Seconds that divide an hour. By default the file's, but a plan is judged at 60. It is never longer than
    `step`."""
    required_pressure: WorkedOut[types.RequiredPressure | None] = None
    """The pressure in m from which demand is fully served. By default the file's if it is pressure-driven, else
    `pressure.default_required`."""
    observe: OfEpisodes[Annotated[Groups, AfterValidator(_in_order)]] = list(DEFAULT_GROUPS)
    """The [observation groups](tasks.md#observation)."""
    pumps: Pumps = Pumps()
    valves: Valves = Valves()
    tanks: Tanks = Tanks()
    pressure: Pressure = Pressure()
    flow: Flow = Flow()
    sources: SourceKeys = SourceKeys()
    chlorine: Chlorine = Chlorine()
    age: Age = Age()
    byproducts: WorkedOut[ByproductsKeys] = ByproductsKeys()
    mpc: OfEpisodes[Mpc] = Mpc()
    gramian: OfEpisodes[GramianKeys] = GramianKeys()
    prices: Prices = Prices()
    demand: Demand = Demand()
    physics: OfEpisodes[PhysicsKeys] = PhysicsKeys()
    sensor_noise: OfEpisodes[SensorErrors] = SensorErrors()
    sensor_bias: OfEpisodes[SensorErrors] = SensorErrors()
    faults: OfEpisodes[Faults] = Faults()
    shift: OfEpisodes[Shift] = Shift()
    plan: PlanKeys = PlanKeys()
    score: OfEpisodes[Score] = Score()


def keys_for(use: types.Use) -> list[str]:
    """The keys that have this mark, as "key", "table.key" or a whole "table"."""
    keys = []
    for name, field in ScenarioKeys.model_fields.items():
        if use in field.metadata:
            keys.append(name)
        elif isinstance(field.default, BaseModel):
            keys += [f"{name}.{key}" for key, own in type(field.default).model_fields.items() if use in own.metadata]
    return keys
