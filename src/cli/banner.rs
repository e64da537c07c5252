//! What the hub prints once it is listening.

use crate::{
    config::{Address, Config, Port},
    server::Server,
};

pub fn text(config: &Config, server: &Server) -> String {
    let at = server.address;
    let s = if config.has_tls(Port::Http) { "s" } else { "" };
    let mut text =
        format!("wirehub {} is listening on http{s}://{at}\n", env!("CARGO_PKG_VERSION"));
    for &(port, address) in &server.native {
        let scheme = if config.has_tls(port) { "tls" } else { "tcp" };
        text += &format!(
            "{} is listening on {scheme}://{address}\n",
            format!("{port:?}").to_lowercase()
        );
    }
    if !config.is_open_for_trying {
        return text;
    }

    let (host, port) = (at.ip(), at.port());
    let url = if Address(at) == Address::default() {
        String::new()
    } else {
        format!(" --url http{s}://{at}")
    };
    text + &format!(
        r#"
With no configuration, any program on this machine may subscribe and publish.
Open http{s}://{at}/ in a browser for the console, or connect:

  sgc      new WebSocket("ws{s}://{at}/sgc", "esegece.com")
  Dataset  new WebSocket("ws{s}://{at}/dataset", "dataset.esegece.com")
  STOMP    new Client({{ brokerURL: "ws{s}://{at}/stomp" }})
  MQTT     mqtt.connect("ws{s}://{at}/mqtt")
  SignalR  new HubConnectionBuilder().withUrl("http{s}://{at}/signalr")
  Pusher   new Pusher("app-key", {{ wsHost: "{host}", wsPort: {port}, forceTLS: false, cluster: "" }})
           app id "app-id", secret "app-secret"
  HTTP     curl -N "http{s}://{at}/api/subscribe?channel=demo.trades.btcusdt"

Watch a made-up market, or with a network a real one:

  wirehub sub demo.trades.btcusdt{url}
  wirehub sub binance.trades.btcusdt{url}

"#
    )
}
