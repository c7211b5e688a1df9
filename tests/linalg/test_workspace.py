import torch

from gpytorch_sparsegrid.linalg.workspace import Workspace

LIKE, ROWS = torch.zeros(1, 3, dtype=torch.float64), 2**17


def test_buffers_are_aligned_like_those_of_torch():
    buffer = Workspace().empty(LIKE, (ROWS, 3))
    assert buffer.shape == (ROWS, 3) and buffer.is_contiguous() and buffer.data_ptr() % 64 == 0


def test_a_buffer_is_lent_again_only_when_no_view_of_it_is_left():
    workspace = Workspace()
    view = workspace.empty(LIKE, (ROWS, 3)).fill_(7)[:5].detach()
    address = view.data_ptr()
    other = workspace.empty(LIKE, (ROWS, 3)).zero_()
    assert other.data_ptr() != address and (view == 7).all()
    del view
    assert workspace.empty(LIKE, (ROWS, 3)).data_ptr() == address


def test_few_buffers_are_kept():
    workspace = Workspace()
    buffers = [workspace.empty(LIKE, (ROWS, 3)) for _ in range(10)]
    del buffers
    assert len(workspace._idle) == 6
