package main

import (
	"testing"

	"github.com/fluidfs/fluidfs/internal/promise"
)

// The flags of mount are also the keys of the configuration file, and options in fstab.
func TestTheCommandsAreAsPromised(t *testing.T) {
	lines := promise.Commands(t, newRoot())
	for _, option := range append([]string{"ro", "rw"}, idleOptions...) {
		if _, err := mountLine("/data", "/mount", option); err == nil && option != "" {
			lines.Add("fstab option %s", option)
		}
	}
	promise.Keep(t, "fluidfs.txt", lines)
}
