package bucket

import (
	"bytes"
	"context"
	"io"
	"sync/atomic"
	"time"
)

const (
	gateHold  = 30 * time.Millisecond // for the store to act on the headers
	gateLimit = time.Second           // for an upload whose rivals never come
)

// gate holds back the last byte of several uploads until all have sent the rest.
// A store that checks a condition and only then takes the body lets them all pass,
// and any other gets them as nearly at once as can be.
type gate struct {
	awaited atomic.Int32
	open    chan struct{}
}

type gateKey struct{}

// withGate returns a context for that many puts. It travels so because only the
// wire knows when bytes leave, and the probe runs above the wrappers.
func withGate(ctx context.Context, uploads int32) context.Context {
	g := &gate{open: make(chan struct{})}
	g.awaited.Store(uploads)
	return context.WithValue(ctx, gateKey{}, g)
}

// gated returns a reader of a body, which is not empty.
func gated(ctx context.Context, body []byte) io.Reader {
	g, ok := ctx.Value(gateKey{}).(*gate)
	if !ok {
		return bytes.NewReader(body)
	}
	last := len(body) - 1
	return io.MultiReader(bytes.NewReader(body[:last]), g, bytes.NewReader(body[last:]))
}

// Read waits, and has no bytes.
func (g *gate) Read([]byte) (int, error) {
	if g.awaited.Add(-1) == 0 {
		time.AfterFunc(gateHold, func() { close(g.open) })
	}
	select {
	case <-g.open:
	case <-time.After(gateLimit):
	}
	return 0, io.EOF
}
