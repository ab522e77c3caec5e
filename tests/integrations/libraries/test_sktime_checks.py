from sktime.tests.test_class_register import get_test_classes_for_obj
from sktime.utils.estimator_checks import check_estimator

from afa_hf.integrations.sktime import AFAForecaster
from afa_hf.integrations.sktime_detector import AFADetector


def test_the_forecaster_passes_all_of_check_estimator():
    results = check_estimator(AFAForecaster, verbose=False)
    assert {name: result for name, result in results.items() if result != "PASSED"} == {}
    suites = get_test_classes_for_obj(AFAForecaster)
    defined = {name for suite in suites for name in dir(suite) if name.startswith("test_")}
    assert {name.partition("[")[0] for name in results} == defined


def test_the_detector_passes_all_of_check_estimator():
    assert set(check_estimator(AFADetector, verbose=False, raise_exceptions=True).values()) == {"PASSED"}
