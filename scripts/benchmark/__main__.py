from collections.abc import Callable

from scripts import benchmark
from scripts.benchmark import dinov2, early_stop, embedding, feeding, monitor, questions, statistics, verdict
from scripts.reporting import Study, run_parts

PARTS: dict[str, Callable[[Study], None]] = {
    "default": dinov2.the_default,
    "inception": embedding.inception,
    "feeding": feeding.waiting_network,
    "gpu": feeding.on_a_device,
    "dinov2": dinov2.speed,
    "dinov2-large": dinov2.large,
    "dinov2-elsewhere": dinov2.other_programs,
    "mnist": embedding.mnist_folder,
    "scaling": embedding.scaling,
    "shards": embedding.shards,
    "cache": embedding.warm_cache,
    "fid": statistics.fid_from_moments,
    "tests": statistics.relative_tests,
    "linear": statistics.linear_time,
    "greedy": statistics.greedy_selection,
    "compare": statistics.whole_comparison,
    "design": statistics.design_search,
    "models": statistics.many_models,
    "findings": statistics.many_rows,
    "demo": verdict.warm_demo,
    "traits": questions.traits,
    "reference": statistics.growing_reference,
    "score": statistics.scoring,
    "early": verdict.time_to_a_verdict,
    "early-ranking": early_stop.many_checkpoints,
    "early-level": early_stop.false_winners,
    "early-power": early_stop.power_lost,
    "ratings": questions.ratings,
    "prompts": questions.prompts,
    "runs": questions.runs,
    "monitor": monitor.update,
    "track": monitor.tracking,
    "stein": statistics.stein,
    "copies": statistics.copies,
    "memory": statistics.memory,
}

run_parts(benchmark.__doc__, PARTS)
