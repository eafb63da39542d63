package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/ident"
)

var (
	errOfCluster = errors.New("this data directory belongs to a cluster: leave out --bucket, or give --data a new directory")
	errOfBuckets = errors.New("this data directory belongs to a directory in buckets, not to a cluster")
)

// Buckets are a user's choices for a directory in buckets.
type Buckets struct {
	// Addresses default to those of the last start. With none, the node is a cluster's.
	Addresses []bucket.Address
	// Layout is for a new directory. Zero is copies, or whatever the directory has.
	Layout bucket.Layout
	// Replace, unless it is zero, is the one of Addresses that takes a lost bucket's place.
	Replace bucket.Address

	dial func(bucket.Address) (bucket.Store, error) // a seam for simulations
}

// bucketMemory is the part of an identity that only a node on buckets has.
type bucketMemory struct {
	Node ident.Node `json:"node,omitempty"` // once it is a member
	URLs []string   `json:"urls"`
	// Known has the directory's key.
	Known []byte `json:"known"`
}

// applyingOnBuckets is applying for a node on buckets.
func (who identity) applyingOnBuckets(s Settings) (identity, error) {
	if who.Stage != unborn && who.Buckets == nil {
		return who, errOfCluster
	}
	return who.named(s)
}

// open opens the set, or founds it. A node that has had it before needs no secret.
func (b Buckets) open(ctx context.Context, who identity, secret func() ([]byte, error), log *slog.Logger) (_ *bucket.Set, err error) {
	c := bucket.Config{Addresses: b.Addresses, Layout: b.Layout, Replace: b.Replace, Dial: b.dial, Log: log}
	if who.Buckets == nil {
		c.Secret, err = secret()
	} else if c.Known = who.Buckets.Known; len(c.Addresses) == 0 {
		c.Addresses, err = ParseBuckets(who.Buckets.URLs)
	}
	if err != nil {
		return nil, err
	}
	return bucket.Open(ctx, c)
}

// ParseBuckets reads URLs. Its errors repeat none, since a wrong one may hold a secret.
func ParseBuckets(urls []string) (addresses []bucket.Address, _ error) {
	for i, url := range urls {
		a, err := bucket.ParseAddress(url)
		if err != nil {
			return nil, fmt.Errorf("--bucket number %d: %w", i+1, err)
		}
		addresses = append(addresses, a)
	}
	return addresses, nil
}

// ParseLayout reads the value of --erasure.
func ParseLayout(text string) (bucket.Layout, error) {
	code, err := parseCode(text)
	return bucket.Layout{Data: int(code.Data), Parity: int(code.Parity)}, err
}
