package node

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/fluidfs/fluidfs/api"
	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/rpc"
)

// maxAPIAddrs keeps a token, which goes with every call, short.
const maxAPIAddrs = 8

// CreateToken makes a token for the API. The cluster keeps only its hash.
func (n *ClusterNode) CreateToken(ctx context.Context, r control.TokenRequest) (control.IssuedToken, error) {
	now := time.Now()
	record, err := tokenRecord(r, now)
	if err != nil {
		return control.IssuedToken{}, err
	}
	authority, err := x509.ParseCertificate(n.credentials.Public().Certificate[1])
	if err != nil {
		return control.IssuedToken{}, err
	}
	token := api.Token{Authority: sha256.Sum256(authority.RawSubjectPublicKeyInfo), Addrs: r.Addresses}
	if rand.Read(token.Secret[:]); len(token.Addrs) == 0 {
		token.Addrs = n.apiAddrs()
	}
	record.Hash = rpc.Hash(token.Text())
	err = n.withQuorum(ctx, func(ctx context.Context) (err error) {
		record, err = n.host.CreateToken(ctx, record, now)
		return err
	})
	if err != nil {
		return control.IssuedToken{}, err
	}
	n.config.Log.Info("created a token", "id", record.Number, "name", record.Name, "prefix", record.Prefix, "rights", r.Rights)
	issued := control.IssuedToken{Token: describeToken(record), Text: token.Text(), Addresses: token.Addrs, Warnings: []string{}}
	if len(token.Addrs) == 0 {
		issued.Warnings = append(issued.Warnings, "no node serves the API now, so the token names no address. Start one with --api HOST:PORT, and tell clients that address.")
	}
	return issued, nil
}

func tokenRecord(r control.TokenRequest, now time.Time) (hc.Token, error) {
	prefix := string(r.Prefix)
	rights, err := rpc.ParseRights(r.Rights)
	switch {
	case err != nil:
	case !path.IsAbs(prefix) || slices.Contains(strings.Split(prefix, "/"), "..") || strings.Contains(prefix, "\x00"):
		err = fmt.Errorf(`--prefix %q is not a path from the top of the tree: write it like /sensors/roof, with no ".."`, prefix)
	case r.TTL < time.Second:
		err = fmt.Errorf("--ttl %v is too short: give 1s or more", r.TTL)
	case len(r.Addresses) > maxAPIAddrs:
		err = fmt.Errorf("a token can name %d addresses at most", maxAPIAddrs)
	}
	if i := slices.IndexFunc(r.Addresses, func(addr string) bool { return checkAdvertised(addr) != nil }); i >= 0 {
		err = fmt.Errorf("--address %q is not one that clients can dial: write it like node.example.com:%s", r.Addresses[i], exampleAPIPort)
	}
	return hc.Token{Name: r.Name, Prefix: path.Clean(prefix), Rights: uint8(rights), Expires: now.Add(r.TTL)}, err
}

// apiAddrs returns where the API is served: here, at other core nodes, and at edges.
func (n *ClusterNode) apiAddrs() []string {
	var cores, edges []string
	if n.config.APIAddr != "" {
		cores = append(cores, n.config.APIAddr)
	}
	for _, peer := range n.host.Epoch().Nodes {
		switch addr := n.heard(peer.ID).API; {
		case peer.ID == n.id || !n.mesh.Link(peer.ID).Up || checkAdvertised(addr) != nil:
		case isLoopback(addr) && !isLoopback(peer.Addr): // of another machine
		case peer.Edge:
			edges = append(edges, addr)
		default:
			cores = append(cores, addr)
		}
	}
	return append([]string{}, slices.Concat(cores, edges)[:min(len(cores)+len(edges), maxAPIAddrs)]...)
}

func describeToken(t hc.Token) control.Token {
	return control.Token{
		ID: t.Number, Name: t.Name, Prefix: control.Path(t.Prefix), Rights: rpc.Rights(t.Rights).Names(),
		Expires: t.Expires.UTC().Truncate(time.Second), Expired: !time.Now().Before(t.Expires),
	}
}

// ListTokens answers without a quorum too, and then says so.
func (n *ClusterNode) ListTokens(ctx context.Context) (control.TokenList, error) {
	list := control.TokenList{Tokens: []control.Token{}, Warnings: []string{}}
	ctx, cancel := context.WithTimeout(ctx, glanceTimeout)
	defer cancel()
	if n.host.Root().Barrier(ctx) != nil {
		list.Warnings = append(list.Warnings, "a majority of the core nodes did not answer, so this list may be out of date.")
	}
	tokens, _ := n.host.Tokens()
	for _, t := range tokens {
		list.Tokens = append(list.Tokens, describeToken(t))
	}
	return list, nil
}

// RevokeToken returns once the revocation has committed.
func (n *ClusterNode) RevokeToken(ctx context.Context, id uint64) (control.Outcome, error) {
	outcome := control.Outcome{Warnings: []string{}}
	if err := n.withQuorum(ctx, func(ctx context.Context) error { return n.host.RevokeToken(ctx, id) }); err != nil {
		return outcome, err
	}
	n.config.Log.Info("revoked a token", "id", id)
	epoch := n.host.Epoch()
	for _, peer := range epoch.Nodes {
		if !n.mesh.Link(peer.ID).Up && n.heard(peer.ID).API != "" {
			outcome.Warnings = append(outcome.Warnings, fmt.Sprintf("%s is out of reach. If it is running, it accepts the token until it is back.", peer.Name))
		}
	}
	return outcome, nil
}

// Authority returns the certificate that vouches for every node's API.
func (n *ClusterNode) Authority() (control.Authority, error) {
	block := &pem.Block{Type: "CERTIFICATE", Bytes: n.credentials.Public().Certificate[1]}
	return control.Authority{Certificate: string(pem.EncodeToMemory(block)), ServerName: api.ServerName}, nil
}
