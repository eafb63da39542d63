package web

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/meta"
)

const (
	maxRequestBytes  = 64 << 10
	progressInterval = 200 * time.Millisecond
)

// frame is one line of an answer, which is any number with progress and then one without.
type frame[Result any] struct {
	Progress *control.Progress `json:"progress,omitempty"`
	Result   *Result           `json:"result,omitempty"`
	Error    string            `json:"error,omitempty"`
}

// send fails only if the caller has gone, which ends the request's context.
func (f frame[Result]) send(w http.ResponseWriter) {
	w.Header().Set("Content-Type", "application/x-ndjson")
	_ = json.NewEncoder(w).Encode(f)
}

// refusal is an error with a status of its own.
type refusal struct {
	status int
	error
}

func invalid(format string, args ...any) error {
	return refusal{http.StatusBadRequest, fmt.Errorf(format, args...)}
}

// refuse is the one place where an error gets a status.
func refuse(w http.ResponseWriter, err error) {
	status := http.StatusUnprocessableEntity
	switch r, own := errors.AsType[refusal](err); {
	case own:
		status = r.status
	case errors.Is(err, meta.ErrNotFound):
		status = http.StatusNotFound
	case errors.Is(err, meta.ErrExists):
		status = http.StatusConflict
	}
	if status == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", "Bearer")
	}
	// A person may have followed a link here, and a browser shows no type that it does not know.
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	w.WriteHeader(status)
	frame[none]{Error: err.Error()}.send(w)
}

// request is the arguments of a call.
type request interface{ check() error }

// none is those of a call that takes none, or the result of one that has nothing to say.
type none struct{}

func (none) check() error { return nil }

func decode[Request request](data []byte) (r Request, err error) {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&r); err != nil {
		return r, invalid("malformed request: %w", err)
	} else if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return r, invalid("malformed request: there is more after its object")
	}
	return r, r.check()
}

// call is what a handler has beside its request.
type call struct {
	*Backend
	progress func(control.Progress)
}

// answer makes a handler of a function from a request to a result.
func answer[Request request, Result any](handle func(context.Context, call, Request) (Result, error)) handler {
	return func(w http.ResponseWriter, r *http.Request, b *Backend) error {
		// Only once the body has been read to its end does net/http notice that the caller has hung up.
		body, err := io.ReadAll(io.LimitReader(r.Body, maxRequestBytes+1))
		if err != nil || len(body) > maxRequestBytes {
			return invalid("a request must arrive whole, and within %d bytes", maxRequestBytes)
		}
		request, err := decode[Request](body)
		if err != nil {
			return err
		}
		// Progress passes through a cell, so that a caller who has stopped reading holds up nothing in the node.
		var latest atomic.Pointer[control.Progress]
		ended, relayed := make(chan struct{}), make(chan bool, 1)
		go func() { relayed <- relay(w, &latest, ended) }()
		result, err := func() (Result, error) {
			defer close(ended)
			return handle(r.Context(), call{b, func(p control.Progress) { latest.Store(&p) }}, request)
		}()
		switch begun := <-relayed; {
		case err == nil:
			frame[Result]{Result: &result}.send(w)
		case begun:
			frame[Result]{Error: err.Error()}.send(w)
		default:
			return err
		}
		return nil
	}
}

// relay sends progress until a call has ended, and reports whether there was any.
func relay(w http.ResponseWriter, latest *atomic.Pointer[control.Progress], ended <-chan struct{}) (begun bool) {
	for tick := time.Tick(progressInterval); ; {
		select {
		case <-ended:
			return begun
		case <-tick:
			if p := latest.Swap(nil); p != nil {
				frame[none]{Progress: p}.send(w)
				_, begun = http.NewResponseController(w).Flush(), true
			}
		}
	}
}

// act is answer for a call that has no result.
func act[Request request](handle func(context.Context, call, Request) error) handler {
	return answer(func(ctx context.Context, c call, r Request) (none, error) { return none{}, handle(ctx, c, r) })
}
