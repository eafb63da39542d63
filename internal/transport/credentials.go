package transport

import (
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

const (
	credentialsVersion = 1
	keyVersion         = 1

	// A certificate names its node by a host name, so that the standard TLS
	// checks tell one node from another, and its role by a unit.
	hostFormat = "node-%d.fluidfs.invalid"
	coreUnit   = "core"
	edgeUnit   = "edge"
)

// Credentials prove that a node belongs to a cluster. Those of a core node
// include the key of the cluster's authority, so any core node can admit.
type Credentials struct {
	self            Peer
	key             ed25519.PrivateKey
	authority       *x509.Certificate
	authorityKey    ed25519.PrivateKey // nil on an edge
	publicAuthority string             // DER
	leaves          atomic.Pointer[leaves]
}

// leaves are the part of a node's credentials that expires, and is renewed.
type leaves struct {
	certificate *x509.Certificate
	public      public
	publicChain tls.Certificate
}

// Found makes the authority of a new cluster, and returns the credentials of
// its first node.
func Found() (*Credentials, error) {
	authorityKey, key := randomKey(), randomKey()
	template := authorityTemplate("FluidFS cluster")
	authority, err := sign(template, publicKey(authorityKey), template, authorityKey)
	if err != nil {
		return nil, err
	}
	founder := Credentials{authority: authority, authorityKey: authorityKey}
	if err := founder.foundPublic(); err != nil {
		return nil, err
	}
	granted, err := founder.grant(Peer{ID: ident.First}, publicKey(key), time.Now())
	if err != nil {
		return nil, err
	}
	return granted.credentials(key)
}

func authorityTemplate(name string) *x509.Certificate {
	return &x509.Certificate{
		Subject:               pkix.Name{CommonName: name},
		NotAfter:              never,
		KeyUsage:              x509.KeyUsageCertSign,
		BasicConstraintsValid: true,
		IsCA:                  true,
		MaxPathLenZero:        true,
	}
}

// Node returns the id of the node that c belongs to.
func (c *Credentials) Node() ident.Node { return c.self.ID }

// Edge reports whether c belongs to an edge.
func (c *Credentials) Edge() bool { return c.self.Edge }

// Key returns the hash of the node's public key, as in Peer and Applicant.
func (c *Credentials) Key() [32]byte { return c.self.Key }

// Cluster returns the fingerprint of the cluster's authority.
func (c *Credentials) Cluster() string {
	sum := fingerprint(c.authority)
	return hex.EncodeToString(sum[:])
}

// Marshal returns c's stored form, which holds private keys.
func (c *Credentials) Marshal() []byte {
	l := c.leaves.Load()
	g := grant{certificate: string(l.certificate.Raw), authority: string(c.authority.Raw), public: l.public}
	if c.authorityKey != nil {
		g.authoritySeed = string(c.authorityKey.Seed())
	}
	return codec.Append([]byte{credentialsVersion}, func(e *codec.Codec) {
		e.Fixed(c.key.Seed())
		g.fields(e)
	})
}

// ParseCredentials reads what Marshal wrote.
func ParseCredentials(data []byte) (*Credentials, error) {
	if len(data) > 0 && data[0] > credentialsVersion {
		return nil, fmt.Errorf("the node's credentials have format %d, which is newer than this program: upgrade FluidFS", data[0])
	}
	var g grant
	seed := make([]byte, ed25519.SeedSize)
	err := codec.Decode(data, func(d *codec.Codec) {
		var version uint8
		codec.Uint(d, &version)
		d.Require(version == credentialsVersion)
		d.Fixed(seed)
		g.fields(d)
	})
	var c *Credentials
	if err == nil {
		c, err = g.credentials(ed25519.NewKeyFromSeed(seed))
	}
	if err != nil {
		return nil, fmt.Errorf("the node's credentials are damaged (%w): restore them from a backup, or join again with an empty data directory", err)
	}
	return c, nil
}

// NewKey returns a private key for Join. A joiner saves it first, so that a
// join cut short by a crash can be repeated.
func NewKey() ([]byte, error) {
	return append([]byte{keyVersion}, randomKey().Seed()...), nil
}

func parseKey(key []byte) (ed25519.PrivateKey, error) {
	if len(key) != 1+ed25519.SeedSize || key[0] != keyVersion {
		return nil, errors.New("the saved key is damaged or of a newer format: join again with an empty data directory")
	}
	return ed25519.NewKeyFromSeed(key[1:]), nil
}

// identify returns the node that a certificate names.
func identify(certificate *x509.Certificate) (Peer, error) {
	p := Peer{Edge: !slices.Contains(certificate.Subject.OrganizationalUnit, coreUnit)}
	_, err := fmt.Sscanf(certificate.Subject.CommonName, hostFormat, &p.ID)
	if err != nil || p.ID < ident.First || p.ID > ident.Last {
		return Peer{}, errors.New("the certificate names no node")
	}
	key, ok := certificate.PublicKey.(ed25519.PublicKey)
	if !ok {
		return Peer{}, errors.New("the certificate's key is not an Ed25519 key")
	}
	p.Key = sha256.Sum256(key)
	return p, nil
}

func host(node ident.Node) string { return fmt.Sprintf(hostFormat, node) }

// fingerprint covers only the key, so it outlives any one certificate for it.
func fingerprint(certificate *x509.Certificate) [sha256.Size]byte {
	return sha256.Sum256(certificate.RawSubjectPublicKeyInfo)
}

func sign(template *x509.Certificate, key crypto.PublicKey, issuer *x509.Certificate, issuerKey crypto.Signer) (*x509.Certificate, error) {
	template.NotBefore = validFrom
	der, err := x509.CreateCertificate(rand.Reader, template, issuer, key, issuerKey)
	if err != nil {
		return nil, fmt.Errorf("making a certificate: %w", err)
	}
	return x509.ParseCertificate(der)
}

func randomKey() ed25519.PrivateKey {
	seed := make([]byte, ed25519.SeedSize)
	rand.Read(seed)
	return ed25519.NewKeyFromSeed(seed)
}

func publicKey(key ed25519.PrivateKey) ed25519.PublicKey { return key.Public().(ed25519.PublicKey) }
