import pytest

from confoundreg.linalg.standardized import over_blocks


@pytest.mark.parametrize(("height", "width"), [(2**14, 64), (2**18, 8), (2**20, 2)])
def test_blocks_of_a_tall_matrix_are_eight_columns_wide_within_twice_the_usual_size(height, width):
    widths = over_blocks(lambda block: block.stop - block.start, (height, 128))
    assert widths == [width] * (128 // width)
