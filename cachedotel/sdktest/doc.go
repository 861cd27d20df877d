// Package sdktest tests package cachedotel with the OpenTelemetry SDK. It is a
// module of its own, so that getting cached does not raise a user's SDK.
//
// Alone, it runs on the oldest OpenTelemetry that cached supports. In the
// workspace, it runs on the newest.
package sdktest
