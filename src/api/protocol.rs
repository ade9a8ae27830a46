//! The encoding of requests and responses on the control socket: one line of JSON each.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use zeroize::Zeroizing;

use super::API_VERSION;
use super::error::{ApiError, ErrorCode};
use super::remedy::RemedyAction;
use super::request::{AnyRequest, MethodAccess, Request, Restart, Stop};

/// A network's root key, encoded in base64.
pub type EncodedRootKey = Zeroizing<String>;

/// The methods that the daemon accepts from a client of any API version, so that any release can
/// replace a running daemon.
const VERSION_INDEPENDENT_METHODS: [&str; 2] = [Stop::API_METHOD_NAME, Restart::API_METHOD_NAME];

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct RequestEnvelope<P> {
    version: u32,
    method: String,
    params: Option<P>,
    #[serde(skip_serializing_if = "Option::is_none")]
    root_key: Option<EncodedRootKey>,
}

#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
enum ControlResponseBody<T> {
    Result(T),
    Error(ApiError),
}

/// The request fields that are decoded first, because their meaning is the same in every API
/// version.
#[derive(Default, Deserialize)]
struct ApiRequestHeader {
    version: Option<u32>,
    method: Option<String>,
}

#[derive(Debug)]
pub struct DecodedApiRequest {
    pub api_request: AnyRequest,
    pub root_key: Option<EncodedRootKey>,
}

/// Encodes `api_message` as one line of JSON.
pub fn encode_json_line(api_message: &impl Serialize) -> serde_json::Result<String> {
    Ok(serde_json::to_string(api_message)? + "\n")
}

pub fn encode_request<R: Request>(
    api_request: &R,
    root_key: Option<EncodedRootKey>,
) -> serde_json::Result<String> {
    encode_json_line(&RequestEnvelope {
        version: API_VERSION,
        method: R::API_METHOD_NAME.to_owned(),
        params: Some(api_request),
        root_key,
    })
}

pub fn decode_request(api_request_line: &[u8]) -> Result<DecodedApiRequest, ApiError> {
    let to_invalid_request_error = |error| {
        let error_message = format!("invalid request: {error}");
        ApiError::new(ErrorCode::InvalidRequest, error_message)
    };
    let request_header: ApiRequestHeader =
        serde_json::from_slice(api_request_line).unwrap_or_default();
    if let Some(version) = request_header
        .version
        .filter(|api_version| *api_version != API_VERSION)
        && !VERSION_INDEPENDENT_METHODS
            .contains(&request_header.method.as_deref().unwrap_or_default())
    {
        return Err(build_api_version_error(version, &API_VERSION.to_string()));
    }
    let request_envelope: RequestEnvelope<&RawValue> =
        serde_json::from_slice(api_request_line).map_err(to_invalid_request_error)?;
    let params_json = request_envelope.params.map_or("{}", RawValue::get);
    let api_request = AnyRequest::decode(&request_envelope.method, params_json)?;
    if request_envelope.root_key.is_some() && api_request.get_access() != MethodAccess::Admin {
        let error_message = format!("{} does not accept `root_key`", request_envelope.method);
        return Err(ApiError::new(ErrorCode::InvalidRequest, error_message));
    }
    Ok(DecodedApiRequest {
        api_request,
        root_key: request_envelope.root_key,
    })
}

fn build_api_version_error(client_api_version: u32, daemon_version: &str) -> ApiError {
    let error_message = format!(
        "the daemon is another version: its API version is {daemon_version}, and the client's is {client_api_version}"
    );
    ApiError::new(ErrorCode::VersionMismatch, error_message)
        .with_remedy_action("start the installed version", RemedyAction::Restart)
}

fn encode_api_response<T: Serialize>(
    api_response_body: ControlResponseBody<T>,
) -> serde_json::Result<String> {
    #[derive(Serialize)]
    struct ResponseEnvelope<T> {
        version: u32,
        #[serde(flatten)]
        body: ControlResponseBody<T>,
    }
    let api_version = API_VERSION;
    encode_json_line(&ResponseEnvelope {
        version: api_version,
        body: api_response_body,
    })
}

pub fn encode_response<R: Request>(api_response: &R::Response) -> serde_json::Result<String> {
    encode_api_response(ControlResponseBody::Result(api_response))
}

pub fn encode_api_error(error: ApiError) -> serde_json::Result<String> {
    encode_api_response(ControlResponseBody::<()>::Error(error))
}

/// Decodes the response to a request of type `R`. An error response becomes an [`ApiError`].
pub fn decode_response<R: Request>(response_line: &str) -> anyhow::Result<R::Response> {
    #[derive(Deserialize)]
    struct ResponseEnvelope<'a> {
        version: Option<u32>,
        #[serde(borrow)]
        result: Option<&'a RawValue>,
        error: Option<ApiError>,
    }
    fn deserialize_result_field<T: DeserializeOwned>(
        result: Option<&RawValue>,
    ) -> serde_json::Result<T> {
        serde_json::from_str(result.map_or("null", RawValue::get))
    }
    let add_error_context = |error| {
        anyhow::Error::new(error)
            .context(format!("the response to {} is invalid", R::API_METHOD_NAME))
    };
    let response_envelope: ResponseEnvelope<'_> =
        serde_json::from_str(response_line).map_err(add_error_context)?;
    match (response_envelope.version, response_envelope.error) {
        // Release 0.1.0 has no versioned API.
        (None, _) => Err(build_api_version_error(API_VERSION, "0").into()),
        (Some(_), Some(error)) => Err(error.into()),
        (Some(_), None) => {
            deserialize_result_field(response_envelope.result).map_err(add_error_context)
        }
    }
}
