//! What the hub prints once it is listening.

use crate::{
    config::{Address, Config},
    server::Server,
};

pub fn text(config: &Config, server: &Server) -> String {
    let at = server.address;
    let mut text = format!("wirehub {} is listening on http://{at}\n", env!("CARGO_PKG_VERSION"));
    for (protocol, address) in &server.native {
        text += &format!("{} is listening on tcp://{address}\n", protocol.label());
    }
    if !config.is_open_for_trying {
        return text;
    }

    let (host, port) = (at.ip(), at.port());
    let url = if Address(at) == Address::default() {
        String::new()
    } else {
        format!(" --url http://{at}")
    };
    text + &format!(
        r#"
With no configuration, any program on this machine may subscribe and publish.
Open http://{at}/ in a browser for the console, or connect:

  sgc      new WebSocket("ws://{at}/sgc", "esegece.com")
  Dataset  new WebSocket("ws://{at}/dataset", "dataset.esegece.com")
  STOMP    new Client({{ brokerURL: "ws://{at}/stomp" }})
  MQTT     mqtt.connect("ws://{at}/mqtt")
  SignalR  new HubConnectionBuilder().withUrl("http://{at}/signalr")
  Pusher   new Pusher("app-key", {{ wsHost: "{host}", wsPort: {port}, forceTLS: false, cluster: "" }})
           app id "app-id", secret "app-secret"
  HTTP     curl -N "http://{at}/api/subscribe?channel=demo.trades.btcusdt"

Watch a made-up market, or with a network a real one:

  wirehub sub demo.trades.btcusdt{url}
  wirehub sub binance.trades.btcusdt{url}

"#
    )
}
