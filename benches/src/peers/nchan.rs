//! nginx with the nchan module, as Debian packages them.

use std::fs;
use std::path::Path;

use anyhow::Result;

use crate::{Server, Workload};

const NGINX: &str = "/usr/sbin/nginx";
const MODULE: &str = "/usr/lib/nginx/modules/ngx_nchan_module.so";

/// Its ids count the events of one second in 15 bits, and it drops those that do not fit.
pub(super) const MAX_EVENTS: usize = 32_000;

pub(super) fn is_installed() -> bool {
    Path::new(NGINX).exists() && Path::new(MODULE).exists()
}

pub(super) fn start(cores: &[usize], workload: &Workload) -> Result<Server> {
    let connections = 2 * (workload.subscribers + workload.publishers) + 64;
    Server::start(NGINX, cores, |command, address, folder| {
        let config = format!(
            r"load_module {MODULE};
            daemon off;
            master_process off;
            pid nginx.pid;
            events {{ worker_connections {connections}; }}
            http {{
                access_log off;
                keepalive_requests 1000000;
                client_body_buffer_size 128k;
                client_body_temp_path body;
                proxy_temp_path proxy;
                fastcgi_temp_path fastcgi;
                uwsgi_temp_path uwsgi;
                scgi_temp_path scgi;
                server {{
                    listen {address};
                    location ~ ^/([\w-]+)/events$ {{
                        nchan_subscriber eventsource;
                        nchan_channel_id $1;
                    }}
                    location ~ ^/([\w-]+)$ {{
                        nchan_publisher;
                        nchan_channel_id $1;
                        nchan_message_buffer_length 50;
                    }}
                }}
            }}"
        );
        fs::write(folder.join("nginx.conf"), config)?;
        command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder);
        Ok(())
    })
}
