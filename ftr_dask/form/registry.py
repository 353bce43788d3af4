"""The forms that a store can hold."""

from ftr_dask.form.base import Form
from ftr_dask.form.linear import Linear
from ftr_dask.form.one_front import OneFront
from ftr_dask.form.transport import Transport
from ftr_dask.form.two_states import TwoStates

FORMS: dict[str, type[Form]] = {
    form.name: form for form in (Linear, OneFront, TwoStates, Transport)
}
