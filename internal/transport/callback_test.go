package transport

import (
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

func firewall(w *town) { w.machines[1].firewalled.Store(true) }

func TestANodeThatCannotBeDialledIsCalled(t *testing.T) {
	for name, c := range map[string]struct {
		kinds string
		hide  func(*town)
	}{
		"an edge behind a firewall": {"ce", firewall},
		"a core node behind one":    {"ec", firewall},
		"loopback":                  {"ce", func(w *town) { w.peers[1].Addr = "loopback:1" }},
		"no address":                {"ee", func(w *town) { w.peers[1].Addr = "" }},
	} {
		t.Run(name, func(t *testing.T) {
			inTown(t, c.kinds, c.hide, func(t *testing.T, m []*machine) {
				time.Sleep(time.Second)
				start := time.Now()
				if wantCalls(t, m[0], m[1]); time.Since(start) > 3*time.Second {
					t.Errorf("the calls took %v", time.Since(start))
				}
				m[1].stop()
				time.Sleep(heardTimeout + connectTimeout)
				if err := call(t, m[0].Conn(2, Bulk)); status.Code(err) != codes.Unavailable || m[0].Link(2).Up {
					t.Errorf("a call to a node that has stopped gave %v", err)
				}
			})
		})
	}
}

func TestAnEdgeCallsBackOnlyOnDemand(t *testing.T) {
	inTown(t, "ce", firewall, func(t *testing.T, m []*machine) {
		want := func(after time.Duration, least, most int) {
			t.Helper()
			time.Sleep(after)
			if _, callbacks := m[1].connections(); callbacks < least || callbacks > most {
				t.Fatalf("the edge has %d callbacks open", callbacks)
			}
		}
		want(5*time.Second, 1, 1)
		wantCalls(t, m[0], m[1])
		want(2*offerTimeout, 1+minBulkConnections, maxCallbacks)
		want(edgeBulkTimeout, 1, 1)
		wantCalls(t, m[0], m[1])
	})
}

func TestAFirewallThatComesLaterStopsNoCall(t *testing.T) {
	inTown(t, "ce", nil, func(t *testing.T, m []*machine) {
		time.Sleep(5 * time.Second)
		m[1].firewalled.Store(true)
		wantCalls(t, m[0], m[1])
	})
}

func TestRevocationEndsCallbacks(t *testing.T) {
	for _, revoker := range []int{0, 1} {
		inTown(t, "cc", firewall, func(t *testing.T, m []*machine) {
			time.Sleep(time.Second)
			out := hang(t, m[0].Conn(2, Bulk))
			wantEnded(t, out, false)
			m[revoker].SetMembers([]Peer{m[0].town.peers[revoker]}, 2)
			wantEnded(t, out, true)
			time.Sleep(5 * time.Second)
			open, _ := m[revoker].connections()
			if err := call(t, m[0].Conn(2, Control)); err == nil || open > 0 {
				t.Fatalf("got error %v, with %d connections", err, open)
			}
		})
	}
}

func TestANodeThatMovesIsSoonBack(t *testing.T) {
	for _, kinds := range []string{"ce", "ee", "cc"} {
		t.Run(kinds, func(t *testing.T) {
			inTown(t, kinds, nil, func(t *testing.T, m []*machine) {
				for _, addr := range []string{"cafe:1", "train:1"} {
					time.Sleep(settleTime + time.Second)
					wantCalls(t, m[0], m[1])
					m[1].move(addr)
					time.Sleep(maxSilentPings*pingTimeout + 3*pingInterval)
					wantCalls(t, m[0], m[1])
					// A service that answers on its caller's stream must not be left with a dead one.
					for _, n := range m {
						n.roll.cut(func(c *admitted) bool {
							if laid, ok := c.NetConn().(*cable); ok && laid.dead() || c.silence() > maxSilentPings*pingTimeout {
								t.Errorf("node %d keeps a dead connection", n.id)
							}
							return false
						})
					}
				}
			})
		})
	}
}

func TestTwoThatHaveMovedAreIntroduced(t *testing.T) {
	for name, wait := range map[string]time.Duration{"at once": 0, "after a while": time.Minute} {
		t.Run(name, func(t *testing.T) {
			inTown(t, "ee", nil, func(t *testing.T, m []*machine) {
				time.Sleep(time.Second)
				m[0].move("plane:1")
				m[1].move("plane:2")
				time.Sleep(wait)
				p, err := m[0].Connect(t.Context(), "plane:2")
				if must(t, err); p.ID != 2 || !p.Edge {
					t.Fatalf("it found %+v", p)
				}
				time.Sleep(time.Second)
				wantCalls(t, m[0], m[1])

				m[1].unplug()
				time.Sleep(time.Minute)
				m[1].offline.Store(false)
				time.Sleep(connectTimeout + 2*time.Second)
				wantCalls(t, m[0], m[1])
			})
		})
	}
}

func TestOnlyAnotherMemberIsIntroduced(t *testing.T) {
	founder := found(t)
	n := start(t, Config{Credentials: founder})
	n.SetMembers([]Peer{{ID: 1}, {ID: 3, Key: [32]byte{1}}}, 3)
	for addr, text := range map[string]string{
		"no port": "HOST:PORT",
		n.addr:    errItself.Error(),
		start(t, Config{Credentials: enrol(t, found(t), 3, true)}).addr: errOtherCluster.Error(),
		start(t, Config{Credentials: enrol(t, founder, 2, true)}).addr:  errRevoked.Error(),
		start(t, Config{Credentials: enrol(t, founder, 3, true)}).addr:  errWrongKey.Error(),
	} {
		_, err := n.Connect(t.Context(), addr)
		wantText(t, err, text)
	}
	if n.Link(2).Up || n.Link(3).Up {
		t.Error("a link came of it")
	}
}
