package transport

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// publicHost is the name under which every node serves the API.
const publicHost = "api.fluidfs.invalid"

// public is what a node shows to clients of the API. It has an authority of its own,
// which members do not trust, so nothing of the API can pass for a node. Its keys are
// on P-256, since many devices' TLS lacks the Ed25519 that nodes use among themselves.
type public struct {
	authority, certificate string // DER
	key                    string // the scalar
}

func (p *public) fields(c *codec.Codec) {
	c.String(&p.authority)
	c.String(&p.certificate)
	c.String(&p.key)
}

// Public returns the node's certificate for the API, and then its authority's.
// Renewal changes the first.
func (c *Credentials) Public() tls.Certificate { return c.leaves.Load().publicChain }

// publicAuthorityKey follows from the cluster's, so whoever can admit has it.
func (c *Credentials) publicAuthorityKey() *ecdsa.PrivateKey {
	for scalar := sha256.Sum256(slices.Concat([]byte(publicHost), c.authorityKey.Seed())); ; scalar = sha256.Sum256(scalar[:]) {
		// One in 2^32 is beyond the curve's order.
		if key, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), scalar[:]); err == nil {
			return key
		}
	}
}

// foundPublic makes the API's authority.
func (c *Credentials) foundPublic() error {
	key, template := c.publicAuthorityKey(), authorityTemplate("FluidFS API")
	authority, err := sign(template, key.Public(), template, key)
	if err == nil {
		c.publicAuthority = string(authority.Raw)
	}
	return err
}

func (c *Credentials) grantPublic(node ident.Node, expires time.Time) (public, error) {
	authority, parseErr := x509.ParseCertificate([]byte(c.publicAuthority))
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err := errors.Join(parseErr, err); err != nil {
		return public{}, err
	}
	certificate, err := sign(&x509.Certificate{
		Subject:     pkix.Name{CommonName: host(node)},
		DNSNames:    []string{publicHost},
		NotAfter:    expires,
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}, key.Public(), authority, c.publicAuthorityKey())
	if err != nil {
		return public{}, err
	}
	scalar, err := key.Bytes()
	return public{authority: c.publicAuthority, certificate: string(certificate.Raw), key: string(scalar)}, err
}

// chain checks that the parts of p belong together.
func (p public) chain() (tls.Certificate, error) {
	authority, authorityErr := x509.ParseCertificate([]byte(p.authority))
	leaf, leafErr := x509.ParseCertificate([]byte(p.certificate))
	key, keyErr := ecdsa.ParseRawPrivateKey(elliptic.P256(), []byte(p.key))
	if err := errors.Join(authorityErr, leafErr, keyErr); err != nil {
		return tls.Certificate{}, err
	}
	if !key.PublicKey.Equal(leaf.PublicKey) {
		return tls.Certificate{}, errors.New("the API's certificate is for another key")
	}
	chain := tls.Certificate{Certificate: [][]byte{leaf.Raw, authority.Raw}, PrivateKey: key, Leaf: leaf}
	return chain, errors.Join(authority.CheckSignatureFrom(authority), leaf.CheckSignatureFrom(authority))
}
