package main

import (
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"
)

var logLevels = map[string]slog.Level{
	"debug": slog.LevelDebug, "info": slog.LevelInfo, "warn": slog.LevelWarn, "error": slog.LevelError,
}

// logFlags adds the flags for the log. The function that it returns makes the
// logger, once they have been parsed.
func logFlags(cmd *cobra.Command) func() (*slog.Logger, error) {
	name := cmd.Flags().String("log-level", "info", "log nothing below this `LEVEL`: debug, info, warn or error")
	format := cmd.Flags().String("log-format", "text", "the `FORMAT` of the log: text or json")
	return func() (*slog.Logger, error) {
		level, known := logLevels[*name]
		options := &slog.HandlerOptions{Level: level}
		switch {
		case !known:
			return nil, fmt.Errorf("--log-level %q is not a level: give debug, info, warn or error", *name)
		case *format == "text":
			return slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), options)), nil
		case *format == "json":
			return slog.New(slog.NewJSONHandler(cmd.ErrOrStderr(), options)), nil
		}
		return nil, fmt.Errorf("--log-format %q is not a format: give text or json", *format)
	}
}
