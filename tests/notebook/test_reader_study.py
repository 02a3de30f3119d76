import numpy as np

import petlab
from petlab.analysis import Observer


def test_a_reader_who_knows_the_answers_scores_one_and_may_start_again():
    images = np.random.default_rng(0).normal(size=(2, 3, 5, 5))
    study = petlab.reader_study(*images, Observer(np.ones((5, 5))), rng=np.random.default_rng(4))
    picture, message, buttons, again = study.children
    for has_lesion in np.random.default_rng(4).permutation(6) < 3:
        before = bytes(picture.value)
        buttons.children[4 if has_lesion else 1].click()
        assert bytes(picture.value) != before
    assert message.value == "Your AUC is 1.00."
    again.click()
    assert not buttons.children[0].disabled
