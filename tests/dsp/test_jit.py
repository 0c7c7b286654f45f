from dsp.compiled import jit


def test_a_kernel_with_no_place_for_a_cache_still_compiles():
    namespace = {"__name__": "nowhere"}
    exec("def double(x):\n    return 2 * x", namespace)
    assert jit.kernel(namespace["double"])(21) == 42


def test_editing_a_callee_renames_its_callers_cache_entry(tmp_path, monkeypatch):
    (tmp_path / "dsp").mkdir()
    (tmp_path / "dsp" / "caller.py").write_text("from dsp.callee import x\n", encoding="utf-8")
    monkeypatch.setattr(jit, "_SOURCE_ROOT", tmp_path)
    stamps = set()
    for value in (1, 2):
        (tmp_path / "dsp" / "callee.py").write_text(f"x = {value}\n", encoding="utf-8")
        jit._source_stamp.cache_clear()
        stamps.add(jit._source_stamp("dsp.caller"))
    jit._source_stamp.cache_clear()
    assert len(stamps) == 2
