//! TLS, which is used only to pass through firewalls. Noise authenticates the peer, so the
//! certificate is generated at each start, reveals nothing about the network, and is not verified.

use std::io::{self, Read, Write};

use super::socket::BufferedSocket;

/// The first byte of a TLS connection. No HTTP request starts with this byte.
pub const TLS_HANDSHAKE_RECORD_TYPE: u8 = 0x16;

/// A socket with or without a TLS layer.
pub trait MaybeTlsStream<Stream>: Read + Write + Send {
    fn get_buffered_socket(&mut self) -> &mut BufferedSocket<Stream>;
}

pub type BoxedMaybeTlsStream<Stream> = Box<dyn MaybeTlsStream<Stream>>;

impl<Stream: Read + Write + Send> MaybeTlsStream<Stream> for BufferedSocket<Stream> {
    fn get_buffered_socket(&mut self) -> &mut Self {
        self
    }
}

pub use implementation::{TlsAcceptor, wrap_tls_client};

#[cfg(not(feature = "ring"))]
mod implementation {
    use super::*;

    #[derive(Clone, Default)]
    pub struct TlsAcceptor(());

    impl TlsAcceptor {
        pub fn wrap_server<Stream>(
            &self,
            _socket: BufferedSocket<Stream>,
        ) -> io::Result<BoxedMaybeTlsStream<Stream>> {
            Err(io::Error::other("this build of Hopvine has no TLS"))
        }
    }

    pub fn wrap_tls_client<Stream>(
        socket: BufferedSocket<Stream>,
        _host: &str,
    ) -> io::Result<BoxedMaybeTlsStream<Stream>> {
        TlsAcceptor::default().wrap_server(socket)
    }
}

#[cfg(feature = "ring")]
mod implementation {
    use std::sync::{Arc, OnceLock};

    use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
    use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
    use rustls::{
        ClientConfig, ClientConnection, DigitallySignedStruct, Error, ServerConfig,
        ServerConnection, SignatureScheme, StreamOwned,
    };

    use super::*;

    impl<Stream: Read + Write + Send> MaybeTlsStream<Stream>
        for StreamOwned<ClientConnection, BufferedSocket<Stream>>
    {
        fn get_buffered_socket(&mut self) -> &mut BufferedSocket<Stream> {
            &mut self.sock
        }
    }

    impl<Stream: Read + Write + Send> MaybeTlsStream<Stream>
        for StreamOwned<ServerConnection, BufferedSocket<Stream>>
    {
        fn get_buffered_socket(&mut self) -> &mut BufferedSocket<Stream> {
            &mut self.sock
        }
    }

    #[expect(
        deprecated,
        reason = "this provider lacks post-quantum key exchange, but no secret depends on the TLS layer"
    )]
    fn create_crypto_provider() -> Arc<rustls::crypto::CryptoProvider> {
        rustls::crypto::ring::default_provider().into()
    }

    fn build_tls_server_config() -> anyhow::Result<Arc<ServerConfig>> {
        let key_pair = rcgen::KeyPair::generate()?;
        let mut certificate_params = rcgen::CertificateParams::default();
        certificate_params
            .distinguished_name
            .push(rcgen::DnType::CommonName, "localhost");
        let certificate_chain = vec![certificate_params.self_signed(&key_pair)?.der().clone()];
        let private_key_der = PrivatePkcs8KeyDer::from(key_pair.serialize_der());
        let mut tls_server_config = ServerConfig::builder_with_provider(create_crypto_provider())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(certificate_chain, private_key_der.into())?;
        tls_server_config.session_storage = Arc::new(rustls::server::NoServerSessionStorage {});
        Ok(tls_server_config.into())
    }

    /// The server side of TLS. Its clones share one certificate, which is generated at first use.
    #[derive(Clone, Default)]
    pub struct TlsAcceptor {
        tls_server_config: Arc<OnceLock<anyhow::Result<Arc<ServerConfig>>>>,
    }

    impl TlsAcceptor {
        pub fn wrap_server<Stream: Read + Write + Send + 'static>(
            &self,
            socket: BufferedSocket<Stream>,
        ) -> io::Result<BoxedMaybeTlsStream<Stream>> {
            let tls_server_config = self
                .tls_server_config
                .get_or_init(build_tls_server_config)
                .as_ref();
            let tls_server_config =
                tls_server_config.map_err(|error| io::Error::other(error.to_string()))?;
            let tls_connection =
                ServerConnection::new(tls_server_config.clone()).map_err(io::Error::other)?;
            Ok(Box::new(StreamOwned::new(tls_connection, socket)))
        }
    }

    pub fn wrap_tls_client<Stream: Read + Write + Send + 'static>(
        socket: BufferedSocket<Stream>,
        server_hostname: &str,
    ) -> io::Result<BoxedMaybeTlsStream<Stream>> {
        let config_builder = ClientConfig::builder_with_provider(create_crypto_provider())
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(AcceptAnyCertificate));
        let mut tls_client_config = config_builder.with_no_client_auth();
        tls_client_config.alpn_protocols = vec![b"http/1.1".to_vec()];
        let server_name =
            ServerName::try_from(server_hostname.to_owned()).map_err(io::Error::other)?;
        let tls_connection = ClientConnection::new(tls_client_config.into(), server_name)
            .map_err(io::Error::other)?;
        Ok(Box::new(StreamOwned::new(tls_connection, socket)))
    }

    #[derive(Debug)]
    struct AcceptAnyCertificate;

    impl ServerCertVerifier for AcceptAnyCertificate {
        fn verify_server_cert(
            &self,
            _: &CertificateDer<'_>,
            _: &[CertificateDer<'_>],
            _: &ServerName<'_>,
            _: &[u8],
            _: UnixTime,
        ) -> Result<ServerCertVerified, Error> {
            Ok(ServerCertVerified::assertion())
        }

        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Ok(HandshakeSignatureValid::assertion())
        }

        fn verify_tls13_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Ok(HandshakeSignatureValid::assertion())
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            create_crypto_provider()
                .signature_verification_algorithms
                .supported_schemes()
        }
    }
}
