//! The native part of the Python package. The classes that users see wrap these, in `package/nowcam`.

mod end;
mod frame;
mod receiver;
mod sender;
mod waiting;

use pyo3::prelude::*;

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    waiting::collect_messages();
    module.add_class::<end::End>()?;
    module.add_class::<receiver::Receiver>()?;
    module.add_class::<frame::Frame>()?;
    module.add_class::<receiver::Observer>()?;
    module.add_class::<sender::Sender>()?;
    module.add("__version__", env!("CARGO_PKG_VERSION"))
}
