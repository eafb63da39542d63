package bubble

import "testing"

// Serial marks a long test that does one thing at a time, and skips it under the race
// detector, which would find nothing and take fifteen times as long. Only packages
// that the README's test command also runs without the detector may have such tests.
func Serial(t *testing.T) {
	t.Helper()
	if racing {
		t.Skip("it has no concurrency: run it without -race")
	}
}
