from pathlib import Path

import pytest

from jaxrom.io.time_series import read_signal


@pytest.mark.parametrize(
    "text",
    [
        "t,0,1\n0,1.5,2\n0.5,3,4\n",
        "Bench test 3\npower;Time [s];flow\n1,5;0;2\n3;0,5;4\n",
        ",t,power,flow\n0,0,1.5,2\n1,0.5,3,4\n",
        "note,t,power,flow\non,0,1.5,2\noff,0.5,3,4\n",
        "```csv\n0,1.5,2,on\n0.5,3,4,\n```\n",
        "# power time flow\n1.5 0 2\n3 0.5 4\n",
    ],
)
def test_a_table_is_read_as_people_save_it(write, text):
    signal = read_signal(Path(write("a.csv", text)), (2,), held=False)
    assert (signal.knots.tolist(), signal.values.tolist()) == ([0, 0.5], [[1.5, 2], [3, 4]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,u\nn/a,1.5\n1,2\n2,3\n", "'n/a' on line 2"),
        ("t,u\n,1.5\n1,2\n2,3\n", "line 2 is empty"),
        ("t,u\n0,1.5\n1\n2,3\n", "line 3 is empty"),
        ("t,u,v\n0,1.5,2\n1,2,3\n", "3 columns of numbers, and this signal needs 2"),
        ("t,u\n", "no rows of numbers"),
    ],
)
def test_no_row_is_lost(write, text, message):
    with pytest.raises(ValueError, match=message):
        read_signal(Path(write("a.csv", text)), (), held=False)
