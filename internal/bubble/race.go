//go:build race

package bubble

const racing = true
