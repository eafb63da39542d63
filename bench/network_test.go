package main

import (
	"fmt"
	"testing"
	"time"
)

func needNamespaces(t *testing.T) {
	t.Helper()
	n, err := newNetwork(1, time.Millisecond)
	if err != nil {
		lacking(t, fmt.Sprintf("network namespaces (%v)", err))
	}
	n.close()
}

// A proxy would deliver a MiB one round trip after the request. TCP itself must
// meet the delay, and take several to open its window. A slow machine only adds time.
func TestTheDelayHoldsBackTCPWindows(t *testing.T) {
	needNamespaces(t)
	const rtt = 20 * time.Millisecond
	n, err := newNetwork(2, rtt)
	must(t, err)
	defer n.close()
	taken, err := n.timeStream(t.Context(), blockBytes)
	must(t, err)
	if taken < 3*rtt {
		t.Errorf("a new connection carried 1 MiB in %v, with a round trip of %v", taken, rtt)
	}
}
