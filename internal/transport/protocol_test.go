package transport

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/release"
)

func speaking(ranges ...[2]uint32) func(*town) {
	return func(w *town) {
		for i, r := range ranges {
			w.machines[i].speaks = release.Protocols{Oldest: r[0], Newest: r[1]}
		}
	}
}

func TestReleasesTalkInTheNewestProtocolThatBothSpeak(t *testing.T) {
	inTown(t, "cce", func(w *town) {
		speaking([2]uint32{1, 2}, [2]uint32{1, 3}, [2]uint32{2, 4})(w)
		w.machines[2].firewalled.Store(true) // for callbacks
	}, func(t *testing.T, machines []*machine) {
		time.Sleep(5 * time.Second)
		oldest := machines[0]
		for _, other := range machines[1:] {
			wantCalls(t, oldest, other)
			if link := oldest.Link(other.id); link.Card.Speaks != other.speaks || link.Card.Version == "" || link.Fault != nil {
				t.Errorf("the link to node %d is %+v", other.id, link)
			}
		}
		oldest.roll.cut(func(c *admitted) bool {
			if protocol := c.ConnectionState().NegotiatedProtocol; !strings.HasSuffix(protocol, "/2") {
				t.Errorf("node %d is spoken to in %q", c.peer.ID, protocol)
			}
			return false
		})
	})
}

func TestIncompatibleReleasesRefuseEachOtherAndBothSayWhy(t *testing.T) {
	for hidden := range 2 {
		inTown(t, "ce", func(w *town) {
			speaking([2]uint32{2, 3}, [2]uint32{1, 1})(w)
			w.machines[hidden].firewalled.Store(true)
		}, func(t *testing.T, machines []*machine) {
			newer, older := machines[0], machines[1]
			time.Sleep(15 * time.Second)
			wantText(t, newer.Link(older.id).Fault, "(protocol 2 to 3): upgrade FluidFS there")
			wantText(t, older.Link(newer.id).Fault, "(protocol 1): upgrade FluidFS on this machine")
			if call(t, older.Conn(newer.id, Control)) == nil || call(t, newer.Conn(older.id, Bulk)) == nil || newer.Link(older.id).Up {
				t.Fatal("they talk")
			}

			older.stop()
			upgraded := &machine{id: older.id, town: older.town, listener: newListener()}
			upgraded.town.at.Store("home:2", upgraded)
			upgraded.node = start(t, Config{
				Credentials: older.credentials, Listener: upgraded.listener, Addr: "home:2", Dial: upgraded.dial, voice: voice{newer.speaks, time.Now},
			})
			upgraded.SetMembers(upgraded.town.peers, 2)
			time.Sleep(15 * time.Second)
			if wantCalls(t, newer, upgraded); newer.Link(older.id).Fault != nil {
				t.Errorf("after the upgrade: %v", newer.Link(older.id).Fault)
			}
		})
	}
}

func TestAJoinerOfAnotherReleaseKeepsItsToken(t *testing.T) {
	founder, next := found(t), release.Nodes.Newest+1
	core := start(t, Config{Credentials: founder, voice: voice{release.Protocols{Oldest: next, Newest: next}, time.Now}})
	_, _, err := join(t, invite(founder, core.addr), newKey(t))
	wantText(t, err, "the token has not been used")
	wantText(t, err, "upgrade FluidFS on this machine")
	if refusal, _ := errors.AsType[*IncompatibleError](err); refusal.Theirs.Version != "" {
		t.Errorf("a stranger was told of %q", refusal.Theirs.Version)
	}

	older, _ := admitter(t, enrol(t, founder, 2, false), Admission{Node: 3}, nil)
	_, _, err = join(t, invite(founder, core.addr, older.addr), newKey(t))
	must(t, err)
}

func TestAProbeTellsOfAPeerWithoutPassingForARunningNode(t *testing.T) {
	inTown(t, "ccc", func(w *town) {
		w.machines[0].skew.Store(int64(-time.Hour))
		speaking([2]uint32{1, 9}, [2]uint32{9, 9})(w)
	}, func(t *testing.T, machines []*machine) {
		me := machines[2]
		me.stop()
		time.Sleep(5 * time.Second)
		card, rtt, err := Probe(t.Context(), me.dial, me.credentials, 1, "home:1")
		if must(t, err); (card.ClockAhead+time.Hour).Abs() > rtt || rtt < testRTT || machines[0].Link(me.id).Up {
			t.Errorf("got %+v in %v", card, rtt)
		}
		for addr, want := range map[string]string{"home:2": "upgrade", "home:1": "certificate", "nowhere:1": ErrSilent.Error()} {
			_, _, err := Probe(t.Context(), me.dial, me.credentials, 2, addr)
			wantText(t, err, want)
		}
	})
}
