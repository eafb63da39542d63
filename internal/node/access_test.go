package node

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/fluidfs/fluidfs/api"
	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/transport"
)

// edgeMay has every method between nodes, and whether an edge may call it. What an edge
// may say within Consensus is for package hc to check. The API and the console have
// tables of their own, in internal/rpc and web.
var edgeMay = map[string]bool{
	"Mesh/Ping": true, "Mesh/Renew": true,
	"Consensus/Exchange": true, "Consensus/Snapshot": true,
	"Gossip/Exchange": true, "Graph/Links": true, "Audit/Examine": true,
	"Blobs/Keep": true, "Blobs/Fetch": true, "Blobs/Survey": true, "Blobs/List": true, "Blobs/Compare": true,
	"Collector/Collect": true, "Collector/Survey": true, "Collector/Spare": true,
	"Collector/Begin": false, "Collector/Sweep": false,
}

// meshMethods returns the full name of each that is linked into the node.
func meshMethods() map[string]string {
	methods := map[string]string{}
	protoregistry.GlobalFiles.RangeFiles(func(file protoreflect.FileDescriptor) bool {
		for i := range file.Services().Len() {
			service := file.Services().Get(i)
			if name := string(service.FullName()); strings.HasPrefix(name, "fluidfs.") && name != api.Files_ServiceDesc.ServiceName {
				for j := range service.Methods().Len() {
					method := service.Methods().Get(j).Name()
					methods[fmt.Sprintf("%s/%s", service.Name(), method)] = fmt.Sprintf("/%s/%s", name, method)
				}
			}
		}
		return true
	})
	return methods
}

func TestEveryMethodBetweenNodesIsInTheTable(t *testing.T) {
	if got, want := slices.Sorted(maps.Keys(meshMethods())), slices.Sorted(maps.Keys(edgeMay)); !slices.Equal(got, want) {
		t.Errorf("the methods are %v, and the table has %v", got, want)
	}
}

// papers is a certificate with its key.
type papers struct {
	key         ed25519.PrivateKey
	certificate *x509.Certificate
}

// papersOf returns what a node's disk holds. An edge's has no key for the authority.
func papersOf(c *computer) (own, authority papers) {
	var seed [1 + ed25519.SeedSize]byte
	var certificate, root, rootSeed []byte
	_ = codec.Decode(c.credentials.Marshal(), func(d *codec.Codec) { // the rest is the API's
		d.Fixed(seed[:])
		d.Bytes(&certificate)
		d.Bytes(&root)
		d.Bytes(&rootSeed)
	})
	var ownErr, rootErr error
	own.key = ed25519.NewKeyFromSeed(seed[1:])
	own.certificate, ownErr = x509.ParseCertificate(certificate)
	authority.certificate, rootErr = x509.ParseCertificate(root)
	must(c.w.t, errors.Join(ownErr, rootErr))
	if rootSeed != nil {
		authority.key = ed25519.NewKeyFromSeed(rootSeed)
	}
	return own, authority
}

// certify has p say that the owner of a key is a core node.
func (p papers) certify(t *testing.T, id ident.Node, key ed25519.PrivateKey, life time.Duration) papers {
	der, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{
		Subject:   pkix.Name{CommonName: fmt.Sprintf("node-%d.fluidfs.invalid", id), OrganizationalUnit: []string{"core"}},
		NotBefore: p.certificate.NotBefore, NotAfter: time.Now().Add(life), ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}, p.certificate, key.Public(), p.key)
	must(t, err)
	certificate, err := x509.ParseCertificate(der)
	must(t, err)
	return papers{key, certificate}
}

// showing returns a client that shows a chain whoever asks, and so leaves it to the node to refuse.
func showing(protocol string, chain ...papers) credentials.TransportCredentials {
	var shown tls.Certificate
	for _, p := range chain {
		shown.Certificate, shown.PrivateKey = append(shown.Certificate, p.certificate.Raw), chain[0].key
	}
	return credentials.NewTLS(&tls.Config{
		InsecureSkipVerify: true, NextProtos: []string{protocol},
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &shown, nil },
	})
}

var errShutOut = errors.New("no connection")

// callAll sends each method an empty request.
func callAll(from *port, to *computer, as credentials.TransportCredentials) map[string]error {
	t, results := to.w.t, map[string]error{}
	conn, err := grpc.NewClient("passthrough:///"+to.port.addr, grpc.WithContextDialer(from.dial), grpc.WithTransportCredentials(as))
	must(t, err)
	defer conn.Close()
	for name, method := range meshMethods() {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		results[name] = errShutOut
		if stream, err := conn.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, method); err == nil {
			_, _ = stream.SendMsg(new(emptypb.Empty)), stream.CloseSend() // RecvMsg has their error
			results[name] = stream.RecvMsg(new(emptypb.Empty))
		}
		cancel()
	}
	return results
}

func TestEveryMethodBetweenNodesNeedsItsCredential(t *testing.T) {
	simulate(t, func(w *world) {
		a, b, gone, edge, lost := w.core("a"), w.core("b"), w.core("gone"), w.edge("edge"), w.edge("lost")
		t, outside := w.t, &port{net: w.net, addr: "outside:1"}
		core, _ := papersOf(b)
		removedCore, authority := papersOf(gone)
		ofEdge, edgeAuthority := papersOf(edge)
		removedEdge, _ := papersOf(lost)
		if edgeAuthority.key != nil {
			t.Error("an edge has the authority's key")
		}
		for _, c := range []*computer{gone, lost} {
			c.kill()
			w.settle()
			_, err := a.RemoveNode(t.Context(), c.Name, true, func(control.Progress) {})
			must(t, err)
		}
		w.settle()
		newID, calls := a.host.Epoch().LastNode+1, "fluidfs/1"

		for who, as := range map[string]credentials.TransportCredentials{
			"no TLS":                                 insecure.NewCredentials(),
			"no certificate":                         showing(calls),
			"a joiner":                               showing("fluidfs-join/1", core),
			"an exchange of cards":                   showing("fluidfs-card", core),
			"a removed edge":                         showing(calls, removedEdge),
			"a removed core node":                    showing(calls, removedCore),
			"a removed core node as a member":        showing(calls, authority.certify(t, b.id, removedCore.key, time.Hour)),
			"a removed core node as a newcomer":      showing(calls, authority.certify(t, newID, removedCore.key, time.Hour)),
			"a newcomer's expired certificate":       showing(calls, authority.certify(t, newID, removedCore.key, -time.Hour)),
			"an edge that signs for itself":          showing(calls, ofEdge.certify(t, edge.id, ofEdge.key, time.Hour), ofEdge),
			"an edge that signs for another":         showing(calls, ofEdge.certify(t, b.id, ofEdge.key, time.Hour), ofEdge),
			"an edge that a removed node signed for": showing(calls, authority.certify(t, edge.id, ofEdge.key, time.Hour)),
		} {
			for name, err := range callAll(outside, a, as) {
				if !errors.Is(err, errShutOut) {
					t.Errorf("%s reached %s: %v", who, name, err)
				}
			}
		}

		for who, p := range map[string]papers{
			"a core node": core, "an edge": ofEdge,
			"a core node that has been away for years": authority.certify(t, b.id, core.key, -time.Hour),
		} {
			for name, err := range callAll(outside, a, showing(calls, p)) {
				// An empty request to renew is for no key of the caller's.
				denied := who == "an edge" && (!edgeMay[name] || name == "Mesh/Renew")
				if code := status.Code(err); errors.Is(err, errShutOut) || code == codes.Unimplemented || (code == codes.PermissionDenied) != denied {
					t.Errorf("%s at %s: %v", who, name, err)
				}
			}
		}
	})
}

func TestOnlyAGoodTokenJoinsAndOnlyAsWhatItWasMadeFor(t *testing.T) {
	simulate(t, func(w *world) {
		a, edge := w.core("a"), w.edge("edge")
		t, outside := w.t, &port{net: w.net, addr: "outside:1"}
		join := func(token transport.Token, name string) (*transport.Credentials, error) {
			key, err := transport.NewKey()
			must(t, err)
			c, _, err := transport.JoinBy(t.Context(), outside.dial, token, key, name, name, name+":1")
			return c, err
		}
		promoted := *invite(t, a.ClusterNode, true)
		promoted.Edge = false
		if c, err := join(promoted, "promoted"); err != nil || !c.Edge() {
			t.Fatalf("an edge's token made no edge: %v", err)
		}
		brief, err := a.Invite(t.Context(), false, time.Second)
		must(t, err)
		expired, err := transport.ParseToken(brief.Token)
		must(t, err)
		time.Sleep(2 * time.Second)
		expired.Expires = time.Now().Add(time.Hour)
		atEdge := *invite(t, a.ClusterNode, false)
		atEdge.Addrs = []string{edge.port.addr}

		for why, token := range map[string]transport.Token{
			hc.ErrInvitationUsed.Error():    promoted,
			hc.ErrInvitationExpired.Error(): expired,
			hc.ErrInvitationUnknown.Error(): edge.credentials.NewToken([]string{a.port.addr}, false, time.Now().Add(time.Hour)),
			"only core nodes admit":         atEdge,
		} {
			if _, err := join(token, "stranger"); err == nil || !strings.Contains(err.Error(), why) {
				t.Errorf("got %v, want %q", err, why)
			}
		}
	})
}

func TestNoMemberCommitsACommandThatWouldStopTheOthers(t *testing.T) {
	simulate(t, func(w *world) {
		a, edge := w.core("a"), w.edge("edge")
		group := edge.host.Group(ident.Top)
		for _, command := range [][]byte{{99}, {1, 0xff}, {0}} { // of a newer format, and of none
			group.Propose(command)
		}
		time.Sleep(time.Second)
		must(w.t, group.Barrier(w.t.Context()))
		must(w.t, a.host.Group(ident.Top).Barrier(w.t.Context()))
		w.settle()
	})
}
