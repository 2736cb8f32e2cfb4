"""`hemofit run --dry-run`, `status` and `clean`, and how `run` ends."""

import re
from pathlib import Path

import pytest

from support.toy_study import POOLED, files, results, until

TWO = ("01", "02")


def test_a_wrong_config_gets_status_2_before_any_work(toy):
    before = files(toy.write({"shift": {"bye": 1}}).folder)
    refused = toy.cli("run")
    assert (refused.status, refused.out, files(toy.folder)) == (2, "", before)
    assert re.fullmatch(r"error: .*config\.yaml, line \d+: unknown key 'bye' .* did you mean 'by'\?\n", refused.err)


def test_subjects_are_listed_after_one_flag_and_progress_goes_to_standard_error(toy):
    done = toy.write(subjects=("01", "02", "03")).cli("run", "--subject", "01", "sub-03", "--jobs", 1)
    assert done.out.splitlines() == [f"Report: {toy.output / 'index.html'}", "8 run, 0 cached, 0 failed"]
    assert "[8/8] sub-0" in done.err
    assert not (toy.output / "sub-02").exists()


def test_a_dry_run_says_what_would_run_and_why_and_writes_nothing(toy):
    before = files(toy.write(POOLED).folder)
    assert "would run sub-01, input: it has not run yet" in toy.cli("run", "--dry-run").out
    assert files(toy.folder) == before
    toy.run()
    assert toy.run(dry_run=True).planned == []
    before = files(toy.output)
    assert toy.cli("run", "--dry-run", "--set", "steps.shift.by=2").out.splitlines() == [
        "would run sub-01, shift: by changed from 1.0 to 2.0",
        "would run sub-01, level: it follows shift",
        "would run sub-01, report: it follows shift",
        "would run level pooled: it follows level",
        "0 run, 1 cached, 0 failed",
    ]
    assert toy.run("seed=3", dry_run=True).planned[0].reason == "the seed changed"
    assert files(toy.output) == before


def test_status_shows_each_step_and_a_failures_cause_and_log(toy):
    assert toy.write(subjects=TWO).cli("status").last == "2 to run"
    toy.order("shift", "02", "raise")
    toy.run()
    lines = [" ".join(line.split()) for line in toy.cli("status").out.splitlines()]
    log = lines.pop(8).removeprefix("log: ")
    assert lines == [
        *("sub-01: done", "input done", "shift done", "level done", "report done"),
        *("sub-02: failed", "input done", "shift failed: ZeroDivisionError: told to"),
        *("level to run: it follows shift", "report to run: it follows shift"),
        "1 done, 1 failed",
    ]
    assert "in obey" in Path(log).read_text()


def test_status_notices_a_missing_output_and_a_wrong_input(toy):
    toy.write(subjects=TWO).run()
    (toy.output / "sub-01.html").unlink()
    (toy.folder / "data" / "02_bold.tsv").unlink()
    said = toy.cli("status").out
    assert "sub-01: to run: the output is not up to date: sub-01.html" in said
    assert re.search("sub-02: failed: input: .*no such file", said)


def test_a_running_step_shows_in_status_and_is_safe_from_clean(toy):
    gate = toy.write().order("shift", "01", "wait")
    run = toy.start("run")
    until(toy.calls)
    assert re.search(r"sub-01: running\n +input +done\n +shift +running", toy.cli("status").out)
    assert "sub-01: left alone" in toy.cli("clean").err
    gate.unlink()
    assert run.end().status == 0


def test_clean_frees_the_cache_says_how_much_and_leaves_the_outputs(toy):
    toy.write(POOLED, TWO).run()
    before, size = results(toy.output), sum(map(len, files(toy.cache).values()))
    assert toy.cli("clean", "--dry-run").last.startswith("Would free")
    freed = re.fullmatch(r"Freed ([\d.]+) (kB|MB) in .*", toy.cli("clean").last)
    assert float(freed[1]) == pytest.approx(size / {"kB": 1e3, "MB": 1e6}[freed[2]], abs=0.06)
    assert (toy.cache.parent.exists(), results(toy.output)) == (False, before)
    assert toy.cli("clean").last.startswith("Freed 0 bytes")
    assert (toy.run().n_cached, results(toy.output)) == (0, before)


def test_clean_can_keep_what_the_config_uses(toy):
    toy.write(POOLED, TWO).run("steps.shift.by=2")
    toy.write(POOLED).run()
    toy.cli("clean", "--unused")
    assert (len(list(toy.cache.glob("*/shift_*"))), len(list(toy.cache.glob("study/level*")))) == (1, 1)
    assert toy.run().n_run == 0
