package bucket

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
)

// client signs requests to one bucket, and learns from refusals how to.
type client struct {
	address Address
	signer  *v4.Signer
	wire    wire

	bareTags atomic.Bool

	mu    sync.Mutex
	terms terms
}

// terms are what goes into a signature.
type terms struct {
	account
	skew time.Duration // how far the store's clock is ahead
}

type request struct {
	method string
	key    string // empty for the bucket itself
	query  url.Values
	header http.Header
	body   []byte
}

func newClient(a Address) (*client, error) {
	found, err := findAccount(a)
	if err != nil {
		return nil, err
	}
	roots, err := found.authorities()
	if err != nil {
		return nil, err
	}
	signer := v4.NewSigner(func(o *v4.SignerOptions) { o.DisableURIPathEscaping = true })
	return &client{address: a, signer: signer, wire: newWire(roots), terms: terms{account: found}}, nil
}

// Close ends the idle connections.
func (c *client) Close() error {
	c.wire.transport.CloseIdleConnections()
	return nil
}

// do sends a request, and again only if the store turned it down for a reason
// that has been put right since: the region, the clock or the keys.
func (c *client) do(ctx context.Context, r request) (answer, error) {
	c.mu.Lock()
	t := c.terms
	c.mu.Unlock()
	for corrections := 0; ; corrections++ {
		signed, err := c.sign(ctx, r, t)
		if err != nil {
			return answer{}, fmt.Errorf("%w: %w", ErrRefused, err)
		}
		a, sent, err := c.wire.exchange(signed, r.body)
		if err != nil && sent {
			return answer{}, fmt.Errorf("%w: %w", r.unanswered(), err)
		} else if err != nil {
			return answer{}, fmt.Errorf("%w: %w", ErrUnavailable, err)
		}
		if a.status/100 == 2 {
			return a, nil
		}
		p := parseProblem(a)
		better := c.correct(t, a, p)
		if better == t || corrections == 3 {
			return a, p.explain(r, t.source)
		}
		c.mu.Lock()
		t, c.terms = better, better
		c.mu.Unlock()
	}
}

// correct returns the terms that a refusal calls for. A redirect's own target is
// never followed: a signed request goes only where the user sent it.
func (c *client) correct(t terms, a answer, p problem) terms {
	switch a.status {
	case http.StatusMovedPermanently, http.StatusTemporaryRedirect, http.StatusBadRequest, http.StatusUnauthorized, http.StatusForbidden:
	default:
		return t
	}
	t.region = cmp.Or(p.region, t.region)
	if theirs, err := http.ParseTime(a.header.Get("Date")); err == nil && (time.Until(theirs)-t.skew).Abs() > 3*time.Minute {
		t.skew = time.Until(theirs)
	}
	// Temporary keys are renewed in their file while a node runs.
	if fresh, err := findAccount(c.address); err == nil && fresh.endpoint == t.endpoint {
		t.keys, t.source = fresh.keys, fresh.source
	}
	return t
}

func (c *client) sign(ctx context.Context, r request, t terms) (*http.Request, error) {
	req, err := http.NewRequestWithContext(ctx, r.method, t.url(c.address.bucket, r.key), nil)
	if err != nil {
		return nil, err
	}
	sum := sha256.Sum256(r.body)
	digest := hex.EncodeToString(sum[:])
	maps.Copy(req.Header, r.header)
	req.Header.Set("User-Agent", "fluidfs")
	req.Header.Set("X-Amz-Content-Sha256", digest)
	req.URL.RawQuery, req.ContentLength = r.query.Encode(), int64(len(r.body))
	return req, c.signer.SignHTTP(ctx, t.keys, req, digest, "s3", t.region, time.Now().Add(t.skew))
}

// url needs to escape nothing: names and prefixes have no character that needs it.
func (a account) url(bucket, key string) string {
	host := "s3." + a.region + ".amazonaws.com"
	if strings.HasPrefix(a.region, "cn-") {
		host += ".cn"
	}
	// Amazon prefers the bucket in the host, where its certificates allow no dot.
	if a.endpoint == "" && !strings.ContainsAny(bucket, "._") && bucket == strings.ToLower(bucket) {
		return "https://" + bucket + "." + host + "/" + key
	}
	return strings.TrimSuffix(cmp.Or(a.endpoint, "https://"+host)+"/"+bucket+"/"+key, "/")
}
