package main

import (
	"context"
	"errors"
	"io"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"
)

func TestPutsAreCompared(t *testing.T) {
	stdout, status := runTiny(t.Context(), t, t.Output(), "--groups=api", "--clients=4", "--puts=3")
	rows := map[string]int{"| FluidFS |": len(putSteps), "| etcd |": 0}
	if _, err := exec.LookPath("etcd"); err == nil {
		rows["| etcd |"] = len(putSteps)
	}
	for row, want := range rows {
		if status != 0 || strings.Count(stdout, row) != want {
			t.Errorf("exit status %d, want 0 and %d rows of %q in:\n%s", status, want, row, stdout)
		}
	}
}

// forgetful is a store that acknowledges a second Put to a key, and drops it.
type forgetful struct{ sync.Map }

func (*forgetful) Close() error { return nil }

func (f *forgetful) put(_ context.Context, key string, value []byte) error {
	f.LoadOrStore(key, value)
	return nil
}

func (f *forgetful) get(_ context.Context, key string) ([]byte, error) {
	value, _ := f.Load(key)
	return value.([]byte), nil
}

func TestALostPutIsNoticed(t *testing.T) {
	b, f, results := &bench{options: options{clients: 2, puts: 2}, progress: io.Discard}, new(forgetful), new(putResults)
	err := b.putTurn(t.Context(), 0, keyStore{
		dial:    func(int) (keyClient, error) { return f, nil },
		cpuTime: func() (time.Duration, error) { return 0, nil },
	}, results)
	if !errors.Is(err, errWrongResult) || len(results.Steps) != 1 {
		t.Errorf("after %d steps the turn gives %v, want a wrong result in the second", len(results.Steps), err)
	}
}
