package web

import (
	"errors"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/meter"
)

var noKey = headers{"Authorization": ""}

func TestMetricsTellTheStatusAndNameNoFile(t *testing.T) {
	simulate(t, func(c *console) {
		c.node.status = control.Status{
			Node: "ash", Health: control.Health{Level: control.Warning, Summary: "/private"}, Conflicts: 2, Pins: []control.Path{"/private"},
			Standing: control.Standing{Connection: control.ToCore, OnlyHere: control.Work{Ops: 3, Bytes: 40}},
			Nodes:    []control.Member{{Name: "ash", Up: true}, {Name: "birch", Site: "b", Up: true, RTTMillis: 80}, {Name: "elm", Site: "e", Edge: true}},
			Containers: []control.Container{
				{Path: "/", State: control.Ready, Leader: "ash"}, {Path: "/private", State: control.Unavailable},
			},
			BelowPolicy: []control.Deficit{{Container: "/private", Node: "a"}, {Container: "/private", Node: "b"}},
		}
		call := c.meter.Begin()
		time.Sleep(3 * time.Microsecond)
		call.End()
		c.meter.Count(meter.Sent, 7)

		r := c.get("/metrics", noKey)
		for line := range strings.Lines(`health{level="warning"} 1
health{level="ok"} 0
connected 1
conflicts 2
uncommitted_ops{kind="only_here"} 3
uncommitted_bytes{kind="only_here"} 40
peer_up{peer="birch",role="core",site="b"} 1
peer_up{peer="elm",role="edge",site="e"} 0
peer_round_trip_seconds{peer="birch"} 0.08
containers{state="unavailable"} 1
containers{state="moving"} 0
containers_led 1
containers_below_policy 1
sent_bytes_total 7
call_duration_seconds_bucket{le="2e-06"} 0
call_duration_seconds_bucket{le="4e-06"} 1
call_duration_seconds_count 1
`) {
			c.want(r, http.StatusOK, "\nfluidfs_"+line)
		}
		if c.want(r, http.StatusOK, "\ngo_goroutines "); strings.Contains(r.body, "private") {
			c.t.Error("the metrics name a path")
		}
	})
}

func TestBeyondLoopbackMetricsNeedAToken(t *testing.T) {
	simulate(t, func(c *console) {
		c.exposed = true
		c.want(c.get("/metrics", noKey), http.StatusUnauthorized, "fluidctl token create")
		c.want(c.get("/metrics", headers{"Authorization": "Bearer wrong"}), http.StatusUnauthorized, "fluidctl token create")
		c.want(c.get("/metrics", headers{"Authorization": "Bearer token"}), http.StatusOK, "fluidfs_health")
		c.want(c.get("/metrics", nil), http.StatusOK, "fluidfs_health")
	})
}

func TestANodeIsAliveBeforeItIsReady(t *testing.T) {
	simulate(t, func(c *console) {
		backend := c.backend.Swap(nil)
		c.want(c.get("/healthz", noKey), http.StatusOK, "ok")
		c.want(c.post("status", "{}"), http.StatusServiceUnavailable, "starting")
		c.Attach(*backend)
		c.want(c.get("/readyz", noKey), http.StatusServiceUnavailable, "starting")
		c.Started()
		c.want(c.get("/readyz", noKey), http.StatusOK, "ok")
		c.node.notReady = errors.New("no quorum")
		c.want(c.get("/readyz", noKey), http.StatusServiceUnavailable, "no quorum")
		c.want(c.get("/healthz", noKey), http.StatusOK, "ok")
	})
}
