//! The settings of TLS, and a certificate from files that follows their renewal.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use nowcam_common::limits::MAX_TEXT_FILE_BYTES;
use nowcam_common::text;
use nowcam_host::lock;
pub use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::aws_lc_rs::default_provider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::{ClientHello, ResolvesServerCert};
use tokio_rustls::rustls::sign::CertifiedKey;
use tokio_rustls::rustls::{ClientConfig, RootCertStore};
use tracing::warn;

use crate::Error;

/// When the chain's file and the key's were last changed.
type Versions = [Option<SystemTime>; 2];

#[derive(Debug)]
struct Files {
    chain: PathBuf,
    key: PathBuf,
    loaded: Mutex<(Versions, Arc<CertifiedKey>)>,
}

/// The files are read again whenever they have changed.
pub fn from_files(chain: &Path, key: &Path) -> Result<ServerConfig, Error> {
    let loaded = Mutex::new((versions(chain, key), load(chain, key)?));
    Ok(server(Arc::new(Files { chain: chain.into(), key: key.into(), loaded })))
}

pub fn server(certificates: Arc<dyn ResolvesServerCert>) -> ServerConfig {
    let config = ServerConfig::builder_with_provider(default_provider().into());
    let config = config.with_safe_default_protocol_versions().expect("the provider has them");
    config.with_no_client_auth().with_cert_resolver(certificates)
}

/// It trusts the system's authorities, or those in `SSL_CERT_FILE`.
pub fn client() -> ClientConfig {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    let config = ClientConfig::builder_with_provider(default_provider().into());
    let config = config.with_safe_default_protocol_versions().expect("the provider has them");
    config.with_root_certificates(roots).with_no_client_auth()
}

impl ResolvesServerCert for Files {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let (mut loaded, present) = (lock(&self.loaded), versions(&self.chain, &self.key));
        if std::mem::replace(&mut loaded.0, present) != present {
            match load(&self.chain, &self.key) {
                Ok(new) => loaded.1 = new,
                Err(error) => warn!("keeping the old certificate: {error}"),
            }
        }
        Some(Arc::clone(&loaded.1))
    }
}

fn versions(chain: &Path, key: &Path) -> Versions {
    [chain, key].map(|path| path.metadata().ok().filter(|it| it.is_file())?.modified().ok())
}

fn load(chain_file: &Path, key_file: &Path) -> Result<Arc<CertifiedKey>, Error> {
    let failed = |path: &Path, cause: String| Error::Certificate(path.into(), cause);
    let read =
        |path| text::read(path, MAX_TEXT_FILE_BYTES).map_err(|it| failed(path, it.to_string()));
    let chain =
        CertificateDer::pem_slice_iter(read(chain_file)?.as_bytes()).collect::<Result<Vec<_>, _>>();
    let chain = chain
        .ok()
        .filter(|it| !it.is_empty())
        .ok_or_else(|| failed(chain_file, "it holds no certificate".into()))?;
    let key = PrivateKeyDer::from_pem_slice(read(key_file)?.as_bytes())
        .map_err(|_| failed(key_file, "it holds no private key".into()))?;
    let certified = CertifiedKey::from_der(chain, key, &default_provider());
    Ok(certified.map_err(|error| failed(key_file, error.to_string()))?.into())
}
