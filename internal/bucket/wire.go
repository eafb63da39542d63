package bucket

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// stallLimit is how long a request may make no progress. None is put on the
	// whole, since a large object may take any time over a slow line.
	stallLimit = 20 * time.Second

	// The kernel takes up to this much of an upload at once, and the progress of
	// that cannot be seen. It gets the time that a slow line needs.
	socketBufferBytes  = 4 << 20
	slowBytesPerSecond = 64 << 10
)

var errStalled = errors.New("the connection has stalled")

// wire carries requests over HTTP/1.1, on a connection each, so that small ones
// never wait behind large ones. It follows no redirect.
type wire struct {
	transport *http.Transport
	stall     time.Duration
}

type answer struct {
	status int
	header http.Header
	body   []byte
}

func newWire(roots *x509.CertPool) wire {
	return wire{stall: stallLimit, transport: &http.Transport{
		Proxy:                  http.ProxyFromEnvironment,
		DialContext:            (&net.Dialer{Timeout: stallLimit / 2}).DialContext,
		TLSClientConfig:        &tls.Config{RootCAs: roots},
		TLSHandshakeTimeout:    stallLimit / 2,
		DisableCompression:     true, // which would change ranges and ETags
		MaxIdleConnsPerHost:    32,
		IdleConnTimeout:        90 * time.Second,
		MaxResponseHeaderBytes: 64 << 10,
	}}
}

// exchange also says whether any of the request may have left. The transport
// resends only reads by itself, since it is given no way to rewind a body.
func (w wire) exchange(req *http.Request, body []byte) (_ answer, sent bool, err error) {
	ctx, cancel := context.WithCancelCause(req.Context())
	defer cancel(nil)
	limit := w.stall + time.Duration(min(len(body), socketBufferBytes))*time.Second/slowBytesPerSecond
	watchdog := time.AfterFunc(limit, func() { cancel(errStalled) })
	defer watchdog.Stop()
	progress := func() { watchdog.Reset(limit) }

	var connected atomic.Bool
	req = req.WithContext(httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(httptrace.GotConnInfo) { connected.Store(true) }}))
	if len(body) > 0 {
		upload := &watched{from: gated(ctx, body), progress: progress}
		defer upload.Close()
		req.Body = upload
	}
	a, err := w.roundTrip(req, progress)
	if err != nil && ctx.Err() != nil {
		if err = context.Cause(ctx); errors.Is(err, errStalled) {
			w.transport.CloseIdleConnections() // after a change of network they are all dead
		} else {
			err = ctx.Err()
		}
	}
	return a, connected.Load(), err
}

func (w wire) roundTrip(req *http.Request, progress func()) (answer, error) {
	resp, err := w.transport.RoundTrip(req)
	if err != nil {
		return answer{}, err
	}
	defer resp.Body.Close()
	var body bytes.Buffer
	if resp.ContentLength <= MaxObjectBytes {
		body.Grow(int(max(0, resp.ContentLength)) + bytes.MinRead)
		_, err = body.ReadFrom(&watched{from: io.LimitReader(resp.Body, MaxObjectBytes+1), progress: progress})
	}
	if max(resp.ContentLength, int64(body.Len())) > MaxObjectBytes {
		err = fmt.Errorf("the answer has over %d MiB", MaxObjectBytes>>20)
	}
	return answer{resp.StatusCode, resp.Header, body.Bytes()}, err
}

// watched reports progress. Once closed it lets go of its source, which the
// transport might else go on reading after the request has failed.
type watched struct {
	mu       sync.Mutex
	from     io.Reader
	progress func()
}

func (w *watched) Read(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.from == nil {
		return 0, io.ErrClosedPipe
	}
	w.progress()
	return w.from.Read(p)
}

func (w *watched) Close() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.from = nil
	return nil
}
