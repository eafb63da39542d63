package transport

import (
	"crypto/ed25519"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
)

// grant is what a cluster gives a node: its credentials, less its own key.
type grant struct {
	certificate, authority string // DER
	authoritySeed          string // empty for an edge
	public                 public
}

func (g *grant) fields(c *codec.Codec) {
	c.String(&g.certificate)
	c.String(&g.authority)
	c.String(&g.authoritySeed)
	g.public.fields(c)
}

// grant certifies that the owner of key is the node p, for a lifetime from now.
func (c *Credentials) grant(p Peer, key ed25519.PublicKey, now time.Time) (grant, error) {
	g, unit := grant{authority: string(c.authority.Raw)}, edgeUnit
	if !p.Edge {
		g.authoritySeed, unit = string(c.authorityKey.Seed()), coreUnit
	}
	certificate, err := sign(&x509.Certificate{
		Subject:     pkix.Name{CommonName: host(p.ID), OrganizationalUnit: []string{unit}},
		DNSNames:    []string{host(p.ID)},
		NotAfter:    now.Add(lifetime),
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}, key, c.authority, c.authorityKey)
	if err != nil {
		return grant{}, err
	}
	g.certificate = string(certificate.Raw)
	g.public, err = c.grantPublic(p.ID, certificate.NotAfter)
	return g, err
}

// credentials checks that the parts of g belong together, and to key.
func (g *grant) credentials(key ed25519.PrivateKey) (_ *Credentials, err error) {
	c, l := &Credentials{key: key, publicAuthority: g.public.authority}, &leaves{public: g.public}
	c.leaves.Store(l)
	if l.publicChain, err = g.public.chain(); err != nil {
		return nil, err
	}
	if l.certificate, err = x509.ParseCertificate([]byte(g.certificate)); err != nil {
		return nil, err
	}
	if c.authority, err = x509.ParseCertificate([]byte(g.authority)); err != nil {
		return nil, err
	}
	if err := errors.Join(c.authority.CheckSignatureFrom(c.authority), l.certificate.CheckSignatureFrom(c.authority)); err != nil {
		return nil, err
	}
	if !publicKey(key).Equal(l.certificate.PublicKey) {
		return nil, errors.New("the certificate is for another key")
	}
	if c.self, err = identify(l.certificate); err != nil {
		return nil, err
	}
	if c.self.Edge {
		return c, nil
	}
	if len(g.authoritySeed) != ed25519.SeedSize {
		return nil, errors.New("the authority's key is missing")
	}
	c.authorityKey = ed25519.NewKeyFromSeed([]byte(g.authoritySeed))
	if !publicKey(c.authorityKey).Equal(c.authority.PublicKey) {
		return nil, errors.New("the authority's certificate is for another key")
	}
	return c, nil
}
