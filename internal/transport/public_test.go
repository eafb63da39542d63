package transport

import (
	"bytes"
	"crypto/x509"
	"testing"

	"github.com/fluidfs/fluidfs/api"
)

func TestOneAuthorityVouchesForEveryNodesAPIAndNothingElse(t *testing.T) {
	founder := found(t)
	core := enrol(t, founder, 2, false)
	authority, err := x509.ParseCertificate(founder.Public().Certificate[1])
	must(t, err)
	roots := x509.NewCertPool()
	roots.AddCert(authority)
	for _, c := range []*Credentials{founder, core, enrol(t, core, 3, true)} {
		_, err := c.Public().Leaf.Verify(x509.VerifyOptions{Roots: roots, DNSName: api.ServerName})
		if must(t, err); !bytes.Equal(c.Public().Certificate[1], authority.Raw) {
			t.Errorf("node %d shows another authority", c.Node())
		}
		_, err = c.Public().Leaf.Verify(x509.VerifyOptions{Roots: c.memberTLS().ClientCAs, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}})
		wantText(t, err, "unknown authority")
	}
}
