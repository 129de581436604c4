from tests.studies.conftest import _in_a_temporary_folder, cli, net  # noqa: F401
