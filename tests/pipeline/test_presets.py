"""A preset with sweeps, as far as it can go without fitting."""

from hemofit import pipeline


def test_no_fork_of_kay2008_objects_to_the_design_of_its_paper(tmp_path):
    config = {"extends": "kay2008", "input": {"simulate": {"tr": 2}}, "output": tmp_path / "results"}
    planned = {step.step for step in pipeline.run(config, dry_run=True).planned}
    assert planned >= {"SEPNL", "by_degree[degree=8]", "by_window[window=3]", "by_conditions[top_conditions=12]"}
    assert planned >= {"cross_validation", "degree_sweep", "window_sweep", "conditions_sweep"}
