package transport

import (
	"bytes"
	"slices"
	"testing"
)

func TestCredentialsSurviveStorage(t *testing.T) {
	founder := found(t)
	for _, c := range []*Credentials{founder, enrol(t, founder, 7, false), enrol(t, founder, 8, true)} {
		got, err := ParseCredentials(c.Marshal())
		must(t, err)
		if got.self != c.self || got.Cluster() != founder.Cluster() || !bytes.Equal(got.Marshal(), c.Marshal()) {
			t.Errorf("node %d came back as %+v", c.Node(), got.self)
		}
		if holds := bytes.Contains(c.Marshal(), founder.authorityKey.Seed()); holds == c.Edge() {
			t.Errorf("%+v: holding the authority's key is %t", c.self, holds)
		}
	}
}

func TestDamagedCredentialsAreRefused(t *testing.T) {
	stored := found(t).Marshal()
	for i := range stored {
		flipped := slices.Clone(stored)
		flipped[i] ^= 1
		for _, damaged := range [][]byte{flipped, stored[:i]} {
			_, err := ParseCredentials(damaged)
			wantText(t, err, "damaged")
		}
	}
	stored[0]++
	_, err := ParseCredentials(stored)
	wantText(t, err, "upgrade")
}
