//! Blocking calls to NetworkManager's D-Bus API.

use anyhow::{Context, anyhow};
use zbus::{Message, ObjectPath, OwnedObjectPath, OwnedVariant, Variant};

use crate::api::error_report::ErrorReport;
use crate::api::remedy::RemedyAction;
use crate::time::{Duration, seconds};

pub const MANAGER_OBJECT_PATH: &str = "/org/freedesktop/NetworkManager";
pub const MANAGER_DBUS_INTERFACE: &str = "org.freedesktop.NetworkManager";
pub const DEVICE_DBUS_INTERFACE: &str = "org.freedesktop.NetworkManager.Device";
pub const ACTIVE_CONNECTION_DBUS_INTERFACE: &str =
    "org.freedesktop.NetworkManager.Connection.Active";
const SETTINGS_OBJECT_PATH: &str = "/org/freedesktop/NetworkManager/Settings";
const SETTINGS_DBUS_INTERFACE: &str = "org.freedesktop.NetworkManager.Settings";
const PROPERTIES_DBUS_INTERFACE: &str = "org.freedesktop.DBus.Properties";
const DBUS_CALL_TIMEOUT: Duration = seconds(10);

/// The D-Bus object path that NetworkManager uses as a null reference.
pub const NULL_OBJECT_PATH: ObjectPath<'static> = ObjectPath::from_static_str_unchecked("/");

pub struct NetworkManagerBus {
    dbus_connection: zbus::Connection,
    /// The runtime runs only during a method call, which suffices because no D-Bus signal is
    /// subscribed to.
    pub tokio_runtime: tokio::runtime::Runtime,
}

impl NetworkManagerBus {
    /// Connects to the system D-Bus. Fails unless NetworkManager is running.
    pub fn connect() -> anyhow::Result<Self> {
        let tokio_runtime = crate::os::build_runtime()?;
        let dbus_connection = tokio_runtime
            .block_on(async {
                zbus::connection::Builder::system()
                    .method_timeout(DBUS_CALL_TIMEOUT)
                    .build()
                    .await
            })
            .map_err(|error| {
                build_manager_not_running_error(&format!("cannot connect to D-Bus: {error}"))
            })?;
        let network_manager_bus = Self {
            dbus_connection,
            tokio_runtime,
        };
        network_manager_bus
            .get_property::<String>(MANAGER_OBJECT_PATH, MANAGER_DBUS_INTERFACE, "Version")
            .map_err(|error| build_manager_not_running_error(&error.root_cause().to_string()))?;
        Ok(network_manager_bus)
    }

    pub fn call_method(
        &self,
        object_path: &str,
        dbus_interface: &str,
        method_name: &str,
        dbus_arguments: &(impl serde::Serialize + zbus::DynamicType),
    ) -> anyhow::Result<Message> {
        let call_future = self.dbus_connection.call_method(
            Some(MANAGER_DBUS_INTERFACE),
            object_path,
            Some(dbus_interface),
            method_name,
            dbus_arguments,
        );
        self.tokio_runtime
            .block_on(call_future)
            .with_context(|| format!("NetworkManager's {method_name} failed"))
    }

    /// Calls `method_name` on NetworkManager's root object.
    pub fn call_manager_method(
        &self,
        method_name: &str,
        dbus_arguments: &(impl serde::Serialize + zbus::DynamicType),
    ) -> anyhow::Result<Message> {
        self.call_method(
            MANAGER_OBJECT_PATH,
            MANAGER_DBUS_INTERFACE,
            method_name,
            dbus_arguments,
        )
    }

    pub fn get_property<T: TryFrom<OwnedVariant>>(
        &self,
        object_path: &str,
        dbus_interface: &str,
        property_name: &str,
    ) -> anyhow::Result<T> {
        let dbus_response = self.call_method(
            object_path,
            PROPERTIES_DBUS_INTERFACE,
            "Get",
            &(dbus_interface, property_name),
        )?;
        T::try_from(dbus_response.body().deserialize::<OwnedVariant>()?).map_err(|_| {
            anyhow!("NetworkManager's property {property_name} has an unexpected type")
        })
    }

    pub fn set_boolean_device_property(
        &self,
        device_object_path: &str,
        property_name: &str,
        property_value: bool,
    ) -> anyhow::Result<()> {
        let dbus_arguments = (
            DEVICE_DBUS_INTERFACE,
            property_name,
            Variant::from(property_value),
        );
        self.call_method(
            device_object_path,
            PROPERTIES_DBUS_INTERFACE,
            "Set",
            &dbus_arguments,
        )
        .map(drop)
    }

    pub fn find_saved_connection(&self, connection_uuid: &str) -> anyhow::Result<OwnedObjectPath> {
        let dbus_response = self.call_method(
            SETTINGS_OBJECT_PATH,
            SETTINGS_DBUS_INTERFACE,
            "GetConnectionByUuid",
            &connection_uuid,
        )?;
        Ok(dbus_response.body().deserialize()?)
    }
}

fn build_manager_not_running_error(cause_text: &str) -> ErrorReport {
    ErrorReport::new(format!(
        "Wi-Fi needs NetworkManager, which is not running ({cause_text})"
    ))
    .with_action(
        "start it, if it is installed",
        RemedyAction::from_system_command("sudo systemctl start NetworkManager"),
    )
}
