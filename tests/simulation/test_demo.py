import re


def test_the_demo_calibrates_close_to_the_truth_and_colours_a_drive(cli, tmp_path):
    result = cli("demo", "-o", tmp_path)
    assert result.exit_code == 0, result.output
    errors = [float(pixels) for pixels in re.findall(r"([\d.]+) px RMS for points", result.output)]
    assert len(errors) == 2
    assert max(errors) < 0.7
    for name in ("rig.yaml", "calibration.yaml", "report.html", "report.json", "demo.jpg", "coloured/map.ply"):
        assert (tmp_path / name).stat().st_size
    scans = {scan.stem for scan in (tmp_path / "drive" / "lidar").iterdir()}
    assert {cloud.stem for cloud in (tmp_path / "coloured").glob("*.ply")} == {*scans, "map"}


def test_the_demo_leaves_a_users_own_files_alone(cli, tmp_path):
    (tmp_path / "rig.yaml").write_text("mine")
    result = cli("demo", "-o", tmp_path)
    assert (result.exit_code, (tmp_path / "rig.yaml").read_text()) == (2, "mine")
    assert "new folder" in result.output
