package transport

import (
	"bytes"
	"crypto/x509"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/api"
	"github.com/fluidfs/fluidfs/internal/transport/internal/meshpb"
)

const day = 24 * time.Hour

// age gives a machine, before it starts, certificates that were made some time ago.
func (m *machine) age(by time.Duration) {
	t, old := m.town.t, m.credentials
	g, err := m.town.authority.grant(old.self, publicKey(old.key), time.Now().Add(-by))
	must(t, err)
	m.credentials, err = g.credentials(old.key)
	must(t, err)
}

// verifyAPI does what a client with the right time does.
func (m *machine) verifyAPI() error {
	authority, err := x509.ParseCertificate(m.town.authority.Public().Certificate[1])
	must(m.town.t, err)
	roots := x509.NewCertPool()
	roots.AddCert(authority)
	_, err = m.credentials.Public().Leaf.Verify(x509.VerifyOptions{Roots: roots, DNSName: api.ServerName})
	return err
}

func (m *machine) wantRenewals(want int64, left time.Duration) {
	t := m.town.t
	t.Helper()
	got := time.Until(m.credentials.Expires())
	if m.renewals.Load() != want || (got-left).Abs() > time.Hour {
		t.Errorf("node %d has %v left after %d renewals, want %v after %d", m.id, got, m.renewals.Load(), left, want)
	}
}

func TestCertificatesAreRenewedOnceTheyAreAMonthOld(t *testing.T) {
	inTown(t, "ccee", func(w *town) {
		for i, m := range w.machines {
			m.age(time.Duration(29+i%2*2) * day)
		}
	}, func(t *testing.T, machines []*machine) {
		time.Sleep(3 * renewalInterval)
		for i, m := range machines {
			m.wantRenewals(int64(i%2), lifetime-time.Duration(1-i%2)*29*day)
			stored, err := ParseCredentials(m.credentials.Marshal())
			must(t, err)
			if !stored.Expires().Equal(m.credentials.Expires()) || !stored.Public().Leaf.NotAfter.Equal(stored.Expires()) {
				t.Errorf("node %d would store certificates until %v", m.id, stored.Expires())
			}
			if holds := bytes.Contains(stored.Marshal(), m.town.authority.authorityKey.Seed()); holds == stored.Edge() {
				t.Errorf("node %d: holding the authority's key is %t", m.id, holds)
			}
		}
		conn, err := Dial(machines[0].dial).secure(t.Context(), "home:2", machines[0].credentials.dialTLS(2))
		must(t, err)
		defer conn.Close()
		if shown := conn.ConnectionState().PeerCertificates[0].NotAfter; !shown.Equal(machines[1].credentials.Expires()) {
			t.Errorf("a handshake still shows the certificate that ends at %v", shown)
		}
	})
}

func TestMembersComeBackAfterTheirCertificatesHaveExpired(t *testing.T) {
	inTown(t, "cee", func(w *town) {
		for _, m := range w.machines {
			m.age(20 * lifetime)
		}
		w.machines[0].offline.Store(true)
		w.machines[0].firewalled.Store(true)
	}, func(t *testing.T, machines []*machine) {
		core, edge, other := machines[0], machines[1], machines[2]
		time.Sleep(2 * renewalInterval)
		wantCalls(t, edge, other)
		wantText(t, edge.verifyAPI(), "expired")
		must(t, core.verifyAPI()) // it needs nobody

		core.offline.Store(false)
		time.Sleep(3 * renewalInterval)
		wantCalls(t, core, edge)
		for _, m := range machines {
			m.wantRenewals(1, lifetime)
			must(t, m.verifyAPI())
		}
	})
}

func TestOneWrongClockPartsNobodyAndDatesNoCertificate(t *testing.T) {
	for _, skew := range []time.Duration{-30 * lifetime, 100 * lifetime} {
		inTown(t, "ccce", func(w *town) {
			for _, m := range w.machines {
				m.age(40 * day)
			}
			w.machines[0].skew.Store(int64(skew))
			w.machines[3].skew.Store(int64(skew))
		}, func(t *testing.T, machines []*machine) {
			time.Sleep(2 * renewalInterval)
			wantCalls(t, machines[0], machines[1])
			wantCalls(t, machines[3], machines[1])
			for _, m := range machines {
				m.wantRenewals(1, lifetime)
			}
			if got := machines[1].Link(1).Card.ClockAhead; (got - skew).Abs() > testRTT {
				t.Errorf("a clock that is ahead by %v was measured at %v", skew, got)
			}
		})
	}
}

func TestAClockThatIsBehindShortensNoCertificate(t *testing.T) {
	inTown(t, "ce", func(w *town) { w.machines[0].skew.Store(int64(-30 * lifetime)) }, func(t *testing.T, machines []*machine) {
		time.Sleep(time.Second)
		for _, m := range machines {
			must(t, m.renew())
			m.wantRenewals(0, lifetime)
		}
	})
}

func TestANodeThatIsNotListedNeedsACurrentCertificateAndGetsNoOther(t *testing.T) {
	inTown(t, "cee", func(w *town) { w.machines[2].age(lifetime + day) }, func(t *testing.T, machines []*machine) {
		// A core node that has slept through the others' joins.
		w := machines[0].town
		machines[0].stop()
		sleeper := &machine{id: 1, town: w, listener: newListener()}
		w.at.Store("home:1", sleeper)
		sleeper.node = start(t, Config{Credentials: machines[0].credentials, Listener: sleeper.listener, Addr: "home:1", Dial: sleeper.dial})
		sleeper.SetMembers(w.peers[:1], 1)
		time.Sleep(2 * renewalInterval)

		must(t, call(t, machines[1].Conn(1, Control)))
		wantText(t, machines[1].renew(), "has not heard of this one")
		if call(t, machines[2].Conn(1, Control)) == nil {
			t.Fatal("an expired certificate was believed")
		}
		sleeper.SetMembers(w.peers, 3)
		time.Sleep(2 * renewalInterval)
		machines[2].wantRenewals(1, lifetime)
	})
}

func TestOnlyAnEdgesOwnKeyIsRenewed(t *testing.T) {
	inTown(t, "ccee", nil, func(t *testing.T, machines []*machine) {
		time.Sleep(time.Second)
		ask := func(from, to, keyOf int) error {
			request := &meshpb.RenewRequest{PublicKey: publicKey(machines[keyOf].credentials.key)}
			_, err := meshpb.NewMeshClient(machines[from].Conn(machines[to].id, Control)).Renew(t.Context(), request)
			return err
		}
		must(t, ask(2, 0, 2))
		wantText(t, ask(2, 0, 3), "its key")
		wantText(t, ask(2, 3, 2), "only a core node")
		wantText(t, ask(1, 0, 1), "only for an edge")
	})
}

func TestTheAuthoritiesHoldWhateverTheClockSays(t *testing.T) {
	c := found(t)
	public, err := x509.ParseCertificate(c.Public().Certificate[1])
	must(t, err)
	for _, authority := range []*x509.Certificate{c.authority, public} {
		if authority.NotBefore.After(time.Unix(0, 0)) || authority.NotAfter.Year() != 9999 {
			t.Errorf("%v holds from %v to %v", authority.Subject, authority.NotBefore, authority.NotAfter)
		}
	}
}
