from app.assignment.schemas import Cluster
from app.assignment.service import Assigner
from app.experiments.snapshots import Snapshot
from app.ofrep.schemas import Evaluation, EvaluationContext, Evaluations, Reason

# A flag has one type, so the configuration is a flag of its own. No experiment's key holds a colon.
CONFIG_SUFFIX = ":config"


async def evaluate(assigner: Assigner, flag: str, context: EvaluationContext) -> Evaluation:
    snapshot = await assigner.snapshots.current(flag.removesuffix(CONFIG_SUFFIX))
    return await _evaluate(assigner, snapshot, flag, context, context.log)


async def evaluate_all(assigner: Assigner, context: EvaluationContext) -> Evaluations:
    """Providers fetch every flag ahead of use, so this is not an exposure."""
    snapshots = sorted(assigner.snapshots.items.items())
    flags = [await _evaluate(assigner, snapshot, key, context, log=False) for key, snapshot in snapshots]
    return Evaluations(flags=flags)


async def _evaluate(
    assigner: Assigner, snapshot: Snapshot, flag: str, context: EvaluationContext, log: bool
) -> Evaluation:
    cluster = Cluster(cluster_id=context.cluster_id, unit_ids=[context.unit_id], segments=context.segments)
    (drawn,), logged = await assigner.draw(snapshot, [cluster], log)
    row, (index,) = drawn or (None, [snapshot.default_arm])
    metadata: dict[str, float] = {
        "enrolled": row is not None,
        "logged": logged,
        "revision": snapshot.revision,
    }
    if row is not None:
        metadata["probability"] = snapshot.probability(row, index)
    arm = snapshot.arms[index]
    value = snapshot.configs.get(arm, {}) if flag.endswith(CONFIG_SUFFIX) else arm
    reason = _unenrolled_reason(snapshot) if row is None else "SPLIT"
    return Evaluation(key=flag, value=value, variant=arm, reason=reason, metadata=metadata)


def _unenrolled_reason(snapshot: Snapshot) -> Reason:
    return "STATIC" if snapshot.status == "running" or snapshot.default_arm else "DISABLED"
