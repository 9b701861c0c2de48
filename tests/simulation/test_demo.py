def test_the_demo_leaves_a_users_own_files_alone(cli, tmp_path):
    (tmp_path / "rig.yaml").write_text("mine")
    result = cli("demo", "-o", tmp_path)
    assert (result.exit_code, (tmp_path / "rig.yaml").read_text()) == (2, "mine")
    assert "new folder" in result.output
