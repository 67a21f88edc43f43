"""However a file is damaged, it is read or refused with a message: nothing else may happen."""

import io
import random

import numpy as np
import pytest
import scipy.sparse

from wavefront.errors import WavefrontError
from wavefront.explicit.rearranged import to_scipy

RATES = np.array([[0, 1.0, 2], [3, 0, 0], [0, 4, 0]])
COMBINED = b"""\
# Transitions (CTMC)
3 3
0 1 1 go
1 2 3.5
2 0 4
# States
(x,b)
0:(0,true)
1:(1,false)
2:(2,true)
# Labels
0="init" 1="up"
0: 0 1
# Reward structure "r"
# State rewards
3 1
1 2.5
# Reward structure "r"
# Transition rewards
3 1
0 1 2
"""


def saved(save, matrix, **options):
    save(file := io.BytesIO(), matrix, **options)
    return file.getvalue()


SAMPLES = {
    "a.npy": saved(np.save, RATES),
    "a.npz": saved(scipy.sparse.save_npz, scipy.sparse.csr_array(RATES), compressed=False),
    "a.pexp": COMBINED,
    "cost.csv": b"state;cost;power\nup;1,5;3\ndown;100;0\n",
}


@pytest.mark.parametrize("name", SAMPLES)
def test_a_damaged_file_gives_a_generator_or_a_message_that_names_it(read, name):
    choose, refusals = random.Random(name), 0
    for _ in range(100):
        data = bytearray(SAMPLES[name])
        at = choose.randrange(len(data))
        data[at : at + choose.randrange(3)] = choose.choices(b'019-e.,;:"# \n\0\xff', k=at % 3)
        try:
            if name == "cost.csv":
                space = read("a.csv", "up,down,1\ndown,up,2\n", {name: data}, rewards=[name])
            else:
                space = read(name, data)
        except WavefrontError as error:
            assert name in str(error)
            refusals += 1
        else:
            generator = to_scipy(space).toarray()
            assert np.isfinite(generator).all()
            assert (generator - np.diag(generator.diagonal())).min() >= 0
            assert np.allclose(generator.sum(axis=1), 0, atol=1e-12 * abs(generator).max())

    assert 0 < refusals < 100
