import pytest

from studies.claims import MissingDataError, all_claims

QUICK = {f"{study}-{c.label}": c for study, claims in all_claims().items() for c in claims if c.quick}


@pytest.mark.parametrize("name", QUICK)
def test_a_quick_claim_holds(name):
    try:
        finding = QUICK[name].measure()
    except MissingDataError as error:
        pytest.skip(str(error))
    assert finding.holds, finding.value
