"""The names of a run folder's files."""

MANIFEST = "run.json"
STATE = "state.npz"
POSTERIOR = "posterior.nc"
TABLES = "tables.npz"
WEIGHTS = "weights.csv"
REPORT = "report.html"
RISK = "risk.csv"
CONTRIBUTIONS = "contributions.csv"
SYSTEMIC = "systemic.csv"
LEARNT_GROUPS = "groups.csv"
GRAPHS = "graphs.csv"
STATISTICS = "statistics.csv"
JOB = "job.json"
CHECKPOINTS = "checkpoint"
TASKS = "unfinished"

WRITTEN = {
    "fit": (MANIFEST, STATE, POSTERIOR, "summary.csv", "uniforms.csv"),
    "backtest": (
        MANIFEST,
        TABLES,
        "forecasts.csv",
        "tests.csv",
        "traffic_light.csv",
        WEIGHTS,
        "wealth.csv",
        "failures.csv",
    ),
    "study": (MANIFEST, TABLES, "estimates.csv", "summary.csv", "failures.csv"),
}
"""What each kind of run always writes."""
FROM_A_FIT = (RISK, CONTRIBUTIONS, WEIGHTS, "stress.csv", SYSTEMIC, REPORT)
"""What later commands write beside a fit, and a new fit outdates."""
SIDE_BY_SIDE = (
    "comparison.csv",
    "strategy_forecasts.csv",
    "strategy_weights.csv",
    "strategy_wealth.csv",
    "strategy_failures.csv",
)
"""What a backtest also writes if it has several strategies."""
RUN_FILES = sorted(
    {LEARNT_GROUPS, GRAPHS, STATISTICS, *FROM_A_FIT, *SIDE_BY_SIDE}.union(*WRITTEN.values())
)
