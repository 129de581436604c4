from tests.studies.conftest import _in_a_temporary_folder, net  # noqa: F401
