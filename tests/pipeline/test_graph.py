"""Null data and study-wide steps, with steps that come from another package through its entry points."""

import pytest

from hemofit import pipeline
from support.studies import sidecar, table
from support.toy_study import POOLED

THREE = ("01", "02", "03")


def nulls(toy, subject):
    row = table(toy.output, f"sub-{subject}_desc-level_level.tsv").iloc[0]
    return {name.removeprefix("null "): value for name, value in row.items() if name.startswith("null")}


def with_nulls(toy, owners, subjects=("01", "02")):
    runs = [toy.run_entry(f"rest{owner}", 1000 * int(owner), owner) for owner in owners]
    return toy.write({"shift": {"by": 3, "save": True}, "level": {"data": {"runs": runs}}}, subjects)


def test_null_data_goes_through_the_same_steps_and_is_not_published(toy):
    assert not with_nulls(toy, ["01", "02", "09"]).run().failures
    assert (nulls(toy, "01"), nulls(toy, "02")) == ({"01": 1003, "09": 9003}, {"02": 2003, "09": 9003})
    assert table(toy.output, "sub-01_desc-shift_bold.tsv").to_numpy().mean() == toy.level() == 103


def test_a_subject_without_null_data_borrows_everyones(toy):
    with_nulls(toy, ["01", "02"], THREE).run(subjects=["03"])
    assert nulls(toy, "03") == {"01": 1003, "02": 2003}


def test_new_null_data_redoes_only_its_own_lane(toy):
    with_nulls(toy, ["01"], ["01"]).run()
    toy.ran()
    (toy.folder / "data" / "rest01_bold.tsv").unlink()
    toy.run_entry("rest01", 5000, "01")
    toy.run()
    assert (toy.ran(), nulls(toy, "01")) == (["level 01", "shift 01"], {"01": 5003})


def test_null_files_with_the_same_names_are_kept_apart(toy):
    steps = {"shift": None}
    for name, level in (("a", 1000), ("b", 2000)):
        run = toy.run_entry("rest", level, "01")
        (toy.folder / name).mkdir()
        bold = (toy.folder / run["bold"]).rename(toy.folder / name / "rest_bold.tsv")
        steps[name] = {"use": "level", "data": {"runs": [run | {"bold": str(bold)}]}}
    toy.write(steps).run()
    assert [table(toy.output, f"*desc-{name}_level.tsv")["null 01"].item() for name in "ab"] == [1001, 2001]


def test_null_data_that_is_the_input_itself_is_prepared_once(toy):
    toy.write({"shift": None, "level": {"data": {}}}).run()
    assert (toy.ran(), nulls(toy, "01")) == (["level 01", "shift 01"], {"01": 101})


def test_a_pool_covers_every_finished_subject_whichever_were_asked_for(toy):
    toy.write(POOLED, THREE).run(subjects=["03"])
    assert toy.pooled() == [301]
    toy.run(subjects=["01"])
    assert toy.pooled() == [101, 301]
    assert sidecar(toy.output, "desc-levelPooled_levels.json")["SourceSteps"] == ["sub-01 level", "sub-03 level"]
    assert toy.run(subjects=["03"]).summary == "0 run, 5 cached, 0 failed"
    toy.run("steps.shift.by=2", subjects=["02"])
    assert toy.pooled() == [202]


def test_a_pool_forgets_a_subject_that_left_and_goes_when_its_step_does(toy):
    toy.write(POOLED, THREE).run()
    toy.write(POOLED, THREE[:2]).run()
    assert toy.pooled() == [101, 201]
    toy.run("steps.level.use=level")
    assert not list(toy.output.glob("desc-*"))


def test_a_study_step_gathers_every_fork_of_every_subject(toy):
    toy.write({"shift": {"sweep": {"by": [1, 2]}}, "level": None, "pool": None}, THREE[:2]).run()
    assert sorted(toy.pooled()) == [101, 102, 201, 202]


def test_a_config_without_input_runs_its_study_steps(toy):
    config = {"steps": {"census": None}, "output": toy.output}
    assert pipeline.run(config, quiet=True).find("*_census.tsv") == [toy.output / "desc-census_census.tsv"]
    assert pipeline.run(config, quiet=True).summary == "0 run, 1 cached, 0 failed"


def test_more_subjects_than_one_batch_holds(toy):
    subjects = [f"{n:02d}" for n in range(1, 11)]
    assert toy.write(POOLED, subjects).run().summary == "41 run, 0 cached, 0 failed"
    assert toy.pooled() == [100 * n + 1 for n in range(1, 11)]
    assert len({call["pid"] for call in toy.calls()}) <= 2


def test_an_unknown_subject_is_refused_with_the_nearest(toy):
    with pytest.raises(pipeline.ConfigError, match="no subject '011'; did you mean '01'"):
        toy.write().run(subjects=["011"])
