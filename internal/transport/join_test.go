package transport

import (
	"context"
	"crypto/tls"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// admitter starts a node that gives one answer to every applicant.
func admitter(t *testing.T, c *Credentials, answer Admission, refusal error) (*node, chan Applicant) {
	applicants := make(chan Applicant, 8)
	return start(t, Config{Credentials: c, Admit: func(_ context.Context, a Applicant) (Admission, error) {
		applicants <- a
		return answer, refusal
	}}), applicants
}

func invite(c *Credentials, addrs ...string) Token {
	return c.NewToken(addrs, false, time.Now().Add(time.Hour))
}

func newKey(t *testing.T) []byte {
	key, err := NewKey()
	must(t, err)
	return key
}

func join(t *testing.T, token Token, key []byte) (*Credentials, Admission, error) {
	return Join(t.Context(), token, key, "name", "site", "addr")
}

func TestAJoinerBecomesAMember(t *testing.T) {
	founder := found(t)
	for _, edge := range []bool{false, true} {
		// Any core node admits, and it is the cluster that picks the role.
		core, applicants := admitter(t, enrol(t, founder, 2, false), Admission{3, edge, []byte("welcome")}, nil)
		token := invite(founder, core.addr)
		c, admission, err := join(t, token, newKey(t))
		must(t, err)
		if a := <-applicants; a != (Applicant{"name", "site", "addr", token.ID(), a.Key}) {
			t.Fatalf("the applicant was %+v", a)
		}
		if admission.Node != 3 || admission.Edge != edge || string(admission.Welcome) != "welcome" || (c.authorityKey == nil) != edge {
			t.Fatalf("admitted as %+v", admission)
		}
		first, joiner := start(t, Config{Credentials: founder}), start(t, Config{Credentials: c})
		joiner.SetMembers([]Peer{{ID: ident.First, Addr: first.addr}}, 0)
		for _, lane := range []Lane{Control, Bulk} {
			must(t, call(t, joiner.Conn(ident.First, lane)))
			if caller := <-first.callers; caller != (Peer{ID: 3, Edge: edge, Key: joiner.config.Credentials.Key()}) {
				t.Fatalf("the caller was %+v", caller)
			}
		}
	}
}

func TestARepeatedJoinIsKnownByItsKey(t *testing.T) {
	founder, key := found(t), newKey(t)
	core, applicants := admitter(t, founder, Admission{Node: 2}, nil)
	for _, key := range [][]byte{key, key, newKey(t)} {
		_, _, err := join(t, invite(founder, core.addr), key)
		must(t, err)
	}
	if first, again, other := <-applicants, <-applicants, <-applicants; first.Key != again.Key || first.Key == other.Key {
		t.Fatalf("keys %x, %x and %x", first.Key, again.Key, other.Key)
	}
	_, _, err := join(t, invite(founder, core.addr), key[1:])
	wantText(t, err, "damaged")
}

func TestARefusalIsFinalAndGivesItsReason(t *testing.T) {
	founder := found(t)
	core, applicants := admitter(t, founder, Admission{}, errors.New("the token has been used"))
	_, _, err := join(t, invite(founder, core.addr, core.addr), newKey(t))
	wantText(t, err, "the token has been used")
	if !errors.Is(err, ErrRefused) || len(applicants) != 1 {
		t.Fatalf("error %v after %d applications", err, len(applicants))
	}
}

func TestTheSecretGoesOnlyToACoreNodeOfTheCluster(t *testing.T) {
	founder, borrower := found(t), found(t)
	borrower.authority = founder.authority // which did not sign its certificate
	core, _ := admitter(t, founder, Admission{Node: 3}, nil)
	for _, c := range []struct {
		credentials *Credentials
		want        error
	}{{found(t), errWrongCluster}, {borrower, errWrongCluster}, {enrol(t, founder, 2, true), errNotCore}} {
		wrong, applicants := admitter(t, c.credentials, Admission{Node: 3}, nil)
		if _, _, err := join(t, invite(founder, wrong.addr), newKey(t)); !errors.Is(err, c.want) {
			t.Errorf("got error %v, want %v", err, c.want)
		}
		_, _, err := join(t, invite(founder, wrong.addr, core.addr), newKey(t))
		must(t, err)
		if len(applicants) > 0 {
			t.Error("the wrong node heard the secret")
		}
	}
}

func TestAnOversizedApplicationIsNotRead(t *testing.T) {
	founder := found(t)
	core, applicants := admitter(t, founder, Admission{Node: 2}, nil)
	_, _, err := Join(t.Context(), invite(founder, core.addr), newKey(t), strings.Repeat("x", maxApplicationBytes), "", "")
	if err == nil || len(applicants) > 0 {
		t.Fatalf("error %v after %d applications", err, len(applicants))
	}
}

func TestAnIdleJoinerDoesNotHoldUpShutdown(t *testing.T) {
	founder := found(t)
	core, _ := admitter(t, founder, Admission{}, nil)
	config, err := joinTLS(invite(founder), randomKey())
	must(t, err)
	config.NextProtos = ownVoice().offers(forJoin)
	conn, err := tls.Dial("tcp", core.addr, config)
	must(t, err)
	defer conn.Close()
	core.stop()
	if _, err := conn.Read(make([]byte, 1)); err == nil {
		t.Fatal("the connection is still open")
	}
}
