package transport

import (
	"crypto/tls"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/fluidfs/fluidfs/internal/ident"
)

func TestOnlyMembersAreServed(t *testing.T) {
	founder := found(t)
	server := start(t, Config{Credentials: founder})
	// Each client trusts the server, so that it is the server that refuses.
	member := func(change func(*tls.Config)) credentials.TransportCredentials {
		config := enrol(t, founder, 2, false).dialTLS(ident.First)
		config.NextProtos = ownVoice().offers(forCalls)
		change(config)
		return credentials.NewTLS(config)
	}
	joiner, err := joinTLS(invite(founder), randomKey())
	must(t, err)
	joiner.NextProtos = ownVoice().offers(forJoin)
	stranger := found(t).memberTLS().Certificates[0]
	for name, c := range map[string]struct {
		credentials credentials.TransportCredentials
		want        codes.Code
	}{
		"a member":       {member(func(*tls.Config) {}), codes.OK},
		"no TLS":         {insecure.NewCredentials(), codes.Unavailable},
		"no certificate": {member(func(c *tls.Config) { c.Certificates = nil }), codes.Unavailable},
		"a joiner":       {credentials.NewTLS(joiner), codes.Unavailable},
		"another cluster's certificate": {member(func(c *tls.Config) {
			c.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &stranger, nil }
		}), codes.Unavailable},
		"TLS 1.2": {member(func(c *tls.Config) { c.MinVersion, c.MaxVersion = tls.VersionTLS12, tls.VersionTLS12 }), codes.Unavailable},
	} {
		conn, err := grpc.NewClient("passthrough:///"+server.addr, grpc.WithTransportCredentials(c.credentials), grpc.WithNoProxy())
		must(t, err)
		if err := call(t, conn); status.Code(err) != c.want {
			t.Errorf("%s: got error %v, want code %v", name, err, c.want)
		}
		must(t, conn.Close())
	}
	if served := len(server.callers); served != 1 {
		t.Fatalf("%d calls were served", served)
	}
}

func TestADialAcceptsOnlyTheNodeItMeant(t *testing.T) {
	founder := found(t)
	for name, there := range map[string]*Credentials{
		"another node":                   enrol(t, founder, 3, false),
		"the same id in another cluster": enrol(t, found(t), 2, false),
	} {
		caller, wrong := start(t, Config{Credentials: founder}), start(t, Config{Credentials: there})
		caller.SetMembers([]Peer{{ID: 2, Addr: wrong.addr}}, 0)
		for _, lane := range []Lane{Control, Bulk} {
			wantText(t, call(t, caller.Conn(2, lane)), "failed to verify certificate")
		}
		if caller.Link(2).Up || len(wrong.callers) > 0 {
			t.Errorf("%s passed for node 2", name)
		}
	}
}
