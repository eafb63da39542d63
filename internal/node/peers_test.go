package node

import (
	"bytes"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/release"
)

func TestAStoppedNodesPeersAreInspected(t *testing.T) {
	simulate(t, func(w *world) {
		t := w.t
		a, b, c := w.core("a"), w.core("b"), w.core("c")
		if m := a.status().Nodes[1]; m.Version != release.Version() || m.Protocol != release.Nodes.Newest || m.Fault != "" {
			t.Errorf("a says of b: %+v", m)
		}
		expires := a.status().CertificatesExpire
		a.stop()
		c.stop()
		found, err := Inspect(t.Context(), a.disk, a.port.dial)
		must(t, err)
		if found.Name != "a" || !found.CertificatesExpire.Equal(expires) || len(found.Peers) != 2 {
			t.Fatalf("found %+v", found)
		}
		if up, down := found.Peers[0], found.Peers[1]; !up.Up || up.Name != "b" || up.RTTMillis != 20 || up.ClockAheadMillis != 0 || down.Up || down.Fault == "" {
			t.Errorf("found %+v and %+v", up, down)
		}
		time.Sleep(10 * time.Second)
		if m := b.status().Nodes[2]; m.Fault != found.Peers[1].Fault {
			t.Errorf("b says of c: %+v", m)
		}
	})
}

func TestNodesThatWereOffForYearsComeBackAndStoreNewCertificates(t *testing.T) {
	simulate(t, func(w *world) {
		t := w.t
		core, edge := w.core("core"), w.edge("edge")
		edge.stop()
		core.stop()
		time.Sleep(3 * 365 * 24 * time.Hour)
		edge.start()
		core.start()
		w.settle()
		time.Sleep(time.Minute)
		for _, c := range w.computers {
			stored, err := readIdentity(c.disk)
			must(t, err)
			if expires := c.status().CertificatesExpire; time.Until(expires) < ExpiryNotice || !bytes.Equal(stored.Credentials, c.credentials.Marshal()) {
				t.Errorf("%s has certificates until %v, or has not stored them", c.Name, expires)
			}
		}
	})
}
